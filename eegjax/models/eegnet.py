"""EEGNet."""

import functools
from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp

from eegjax.models.base import EEG, EEGModel, Logits
from eegjax.models.fast import accelerators, eegnet_kernel
from eegjax.models.fast import eegnet_blocks as fast
from eegjax.models.fast.kernels import Kernel
from eegjax.models.layers import BatchNorm, Conv, Dense, Dropout, Mode, Valid, mean_pool

_FIRST_FILTER, _SECOND_POOL = 64, 8


class EEGNet(EEGModel):
    """Temporal filters, a few spatial filters for each, then a separable convolution.

    Lawhern, Solon, Waytowich, Gordon, Hung and Lance, "EEGNet: a compact convolutional neural network for EEG-based
    brain-computer interfaces", Journal of Neural Engineering 15(5), 2018.

    Follows EEGain's port in padding both sides equally and in a classifier without bias or max norm. Departures from
    that port: it returns logits rather than a softmax, its classifier is trained, and the first filter and pool
    scale with the rate.
    """

    dropout_rate: float = 0.5
    temporal_filters: int = 8
    depth: int = 2
    separable_filters: int = 16
    adapt: bool = False

    paper: ClassVar[str] = "Lawhern et al., J. Neural Eng., 2018"
    max_norms: ClassVar[Mapping[str, float]] = {"spatial": 1.0}
    cancelled_biases: ClassVar[tuple[str, ...]] = ("temporal_norm",)
    kernel: ClassVar[Kernel | None] = eegnet_kernel.KERNEL

    @nn.nowrap
    def window_sums(self, x: EEG) -> fast.WindowSums:
        """Returns what the first batch norm needs of each window. No weight changes it, so training keeps it."""
        return fast.window_sums(x, self._samples(_FIRST_FILTER))

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None, sums: fast.WindowSums | None = None) -> Logits:
        pool, length = self._samples(4), self._samples(_FIRST_FILTER)
        # An even filter that is padded by half its length on both sides adds one sample.
        self._require(x, samples=pool * (_SECOND_POOL - 1) - (length + 1) % 2)
        filters, maps = self.temporal_filters, self.temporal_filters * self.depth
        conv = functools.partial(Conv, use_bias=False)
        norm = functools.partial(BatchNorm, momentum=0.01, epsilon=1e-3)
        dropout = functools.partial(Dropout(self.dropout_rate), train=train)

        temporal = conv(1, filters, (1, length), padding=(0, length // 2), name="temporal")
        temporal_norm = norm(filters, name="temporal_norm")
        spatial = conv(filters, maps, (x.shape[1], 1), groups=filters, name="spatial")
        spatial_norm = norm(maps, name="spatial_norm")
        depthwise = conv(maps, maps, (1, 16), padding=(0, 8), groups=maps, name="depthwise")
        pointwise = conv(maps, self.separable_filters, (1, 1), name="pointwise")
        separable_norm = norm(self.separable_filters, name="separable_norm")
        mode: Mode = {"train": train, "valid": valid}
        first_layers = temporal, temporal_norm, spatial, spatial_norm

        if self._form == "accelerator" and x.shape[2] <= accelerators.LONGEST_WINDOW:
            x = accelerators.eegnet_filters(x, temporal, temporal_norm, spatial, **mode)
            x = dropout(accelerators.mean_pool(nn.elu(spatial_norm(x, **mode)), pool))
            x = accelerators.filter_each(x, depthwise.weight[:, 0, 0], (8, 8))
            x = separable_norm(jnp.einsum("of,bft->bot", pointwise.weight[:, :, 0, 0], x), **mode)
            x = dropout(accelerators.mean_pool(nn.elu(x), _SECOND_POOL))
        elif library := self._library():
            x = eegnet_kernel.first_block(library, x, *first_layers, pool, sums=sums, **mode)
            x = eegnet_kernel.drop_as_phases(dropout, x, maps, _SECOND_POOL)
            x = dropout(
                eegnet_kernel.second_block(library, x, depthwise, pointwise, separable_norm, _SECOND_POOL, **mode)
            )
        elif self._form != "plain":
            pooled = fast.first_block(x, *first_layers, pool, _SECOND_POOL, sums=sums, **mode)
            pooled = pooled._replace(phases=dropout(pooled.phases, batch_last=len(x)))
            x = dropout(fast.second_block(pooled, depthwise, pointwise, separable_norm, **mode))
        else:
            x = spatial(temporal_norm(temporal(x[:, None]), **mode))
            x = dropout(mean_pool(nn.elu(spatial_norm(x, **mode)), pool))
            x = dropout(mean_pool(nn.elu(separable_norm(pointwise(depthwise(x)), **mode)), _SECOND_POOL))
        return Dense(self.num_classes, use_bias=False, name="classifier")(x.reshape(len(x), -1))
