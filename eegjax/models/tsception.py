"""TSception."""

from typing import ClassVar, NamedTuple, Unpack

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.base import EEG, EEGModel, Logits, block
from eegjax.models.layers import BatchNorm, Conv, Dense, Maps, Mode, Valid, mean_pool

SLOPE = 0.01
TEMPORAL_POOL, SPATIAL_POOL, FUSION_POOL = 8, 2, 4

Features = Float[Array, "batch feature"]


class Layers(NamedTuple):
    """The layers before the classifier."""

    temporal: list[Conv]
    temporal_norm: BatchNorm
    scalp: Conv
    hemisphere: Conv
    spatial_norm: BatchNorm
    fusion: Conv
    fusion_norm: BatchNorm


def activate_pool(x: Maps, pool: int) -> Maps:
    """Applies the leaky ReLU and the mean pool that follow each convolution."""
    return mean_pool(nn.leaky_relu(x, SLOPE), pool)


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

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        self._samples(min(self.kernel_seconds) * 128)  # The shortest filter decides the lowest rate.
        lengths = [self._samples(seconds * 128) for seconds in self.kernel_seconds]
        self._require(x, channels=2, samples=_shortest_window(lengths))
        channels, half = x.shape[1], x.shape[1] // 2
        num_t, num_s = self.temporal_filters, self.spatial_filters
        layers = Layers(
            [Conv(1, num_t, (1, length), name=f"temporal_{i}") for i, length in enumerate(lengths)],
            BatchNorm(num_t, name="temporal_norm"),
            Conv(num_t, num_s, (channels, 1), name="scalp"),
            Conv(num_t, num_s, (half, 1), strides=(half, 1), name="hemisphere"),
            BatchNorm(num_s, name="spatial_norm"),
            Conv(num_s, num_s, (3, 1), name="fusion"),
            BatchNorm(num_s, name="fusion_norm"),
        )
        x = self.conv_blocks(x, layers, train=train, valid=valid)
        x = nn.relu(Dense(self.hidden, name="hidden_layer")(x))
        x = nn.Dropout(self.dropout_rate, deterministic=not train)(x)
        return Dense(self.num_classes, name="classifier")(x)

    @block
    def conv_blocks(self, x: EEG, layers: Layers, **mode: Unpack[Mode]) -> Features:
        """Applies the paper's dynamic temporal, asymmetric spatial and high-level fusion layers."""
        x = jnp.concatenate([activate_pool(conv(x[:, None]), TEMPORAL_POOL) for conv in layers.temporal], axis=3)
        x = layers.temporal_norm(x, **mode)

        x = jnp.concatenate([layers.scalp(x), layers.hemisphere(x[:, :, : x.shape[2] // 2 * 2])], axis=2)
        x = layers.spatial_norm(activate_pool(x, SPATIAL_POOL), **mode)

        return layers.fusion_norm(activate_pool(layers.fusion(x), FUSION_POOL), **mode).mean((2, 3))


def _shortest_window(lengths: list[int]) -> int:
    """Returns the fewest samples that give every scale one pool, and the fusion block one output."""
    samples = max(lengths) + TEMPORAL_POOL - 1
    while sum((samples - length + 1) // TEMPORAL_POOL for length in lengths) < SPATIAL_POOL * FUSION_POOL:
        samples += 1
    return samples
