"""TSception."""

import functools
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp

from eegjax.models.base import EEG, EEGModel, Logits
from eegjax.models.fast import CONVOLVE, accelerators, tsception_kernel
from eegjax.models.fast import tsception_blocks as fast
from eegjax.models.fast.kernels import Kernel
from eegjax.models.layers import BatchNorm, Conv, Dense, Maps, Mode, Valid, example_weights, mean_pool

_SLOPE = 0.01
_TEMPORAL_POOL, _SPATIAL_POOL, _FUSION_POOL = 8, 2, 4


def _activate(x: Maps, pool: int) -> Maps:
    return mean_pool(nn.leaky_relu(x, _SLOPE), pool)


class TSception(EEGModel):
    """Temporal filters at three scales, then filters over the whole scalp and over each hemisphere.

    Ding, Robinson, Zhang, Zeng and Guan, "TSception: capturing temporal dynamics and spatial asymmetry from EEG for
    emotion recognition", IEEE Transactions on Affective Computing, 2022.

    Departures from the authors' code: none; as there, the pools do not scale with the rate. Unlike EEGain, which
    leaves channels in file order, an experiment orders them as the paper does and drops the midline.
    """

    dropout_rate: float = 0.5
    temporal_filters: int = 15
    spatial_filters: int = 15
    hidden: int = 32
    kernel_seconds: tuple[float, ...] = (0.5, 0.25, 0.125)
    adapt: bool = False

    paper: ClassVar[str] = "Ding et al., IEEE Trans. Affect. Comput., 2022"
    by_hemisphere: ClassVar[bool] = True
    kernel: ClassVar[Kernel | None] = tsception_kernel.KERNEL

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        self._samples(min(self.kernel_seconds) * 128)  # The shortest filter decides the lowest rate.
        lengths = [self._samples(seconds * 128) for seconds in self.kernel_seconds]
        self._require(x, channels=2, samples=_shortest_window(lengths))
        channels, half = x.shape[1], x.shape[1] // 2
        num_t, num_s = self.temporal_filters, self.spatial_filters

        temporal = [Conv(1, num_t, (1, length), name=f"temporal_{i}") for i, length in enumerate(lengths)]
        temporal_norm = BatchNorm(num_t, name="temporal_norm")
        spatial = [
            Conv(num_t, num_s, (channels, 1), name="scalp"),
            Conv(num_t, num_s, (half, 1), strides=(half, 1), name="hemisphere"),
        ]
        spatial_norm, fusion_norm = BatchNorm(num_s, name="spatial_norm"), BatchNorm(num_s, name="fusion_norm")
        fusion = Conv(num_s, num_s, (3, 1), name="fusion")
        mode: Mode = {"train": train, "valid": valid}

        if self._form == "cpu":
            library, examples = self._library(), example_weights(valid, len(x))
            block = functools.partial(tsception_kernel.temporal_block, library) if library else fast.temporal_block
            finish = functools.partial(fast.activate_pool_norm, slope=_SLOPE, train=train, examples=examples)
            x = fast.temporal_then_spatial(
                x, temporal, temporal_norm, spatial, block, pool=_TEMPORAL_POOL, slope=_SLOPE, **mode
            )
            x = finish(fast.across_rows(finish(x, spatial_norm, _SPATIAL_POOL), fusion), fusion_norm, _FUSION_POOL)
            x = x.mean((1, 3)).reshape(num_s, -1).T[: len(examples)]
        else:
            if self._form == "plain":
                x = jnp.concatenate([_activate(conv(x[:, None]), _TEMPORAL_POOL) for conv in temporal], axis=3)
                x = temporal_norm(x, **mode)
                x = jnp.concatenate([spatial[0](x), spatial[1](x[:, :, : 2 * half])], axis=2)
            else:
                x = accelerators.tsception_filters(
                    x, temporal, temporal_norm, spatial, pool=_TEMPORAL_POOL, slope=_SLOPE, **mode
                )
            x = spatial_norm(_activate(x, _SPATIAL_POOL), **mode)
            x = fusion_norm(_activate(CONVOLVE[self._form](x, fusion), _FUSION_POOL), **mode).mean((2, 3))

        x = nn.relu(Dense(self.hidden, name="hidden_layer")(x))
        x = nn.Dropout(self.dropout_rate, deterministic=not train)(x)
        return Dense(self.num_classes, name="classifier")(x)


def _shortest_window(lengths: list[int]) -> int:
    """Returns the fewest samples that give every scale one pool, and the fusion block one output."""
    samples = max(lengths) + _TEMPORAL_POOL - 1
    while sum((samples - length + 1) // _TEMPORAL_POOL for length in lengths) < _SPATIAL_POOL * _FUSION_POOL:
        samples += 1
    return samples
