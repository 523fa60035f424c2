"""EEGNet."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Unpack

import flax.linen as nn

from eegjax.models.base import EEG, EEGModel, Logits, block
from eegjax.models.layers import BatchNorm, Conv, Dense, Dropout, Maps, Mode, Valid, mean_pool

SECOND_POOL = 8


class Layers(NamedTuple):
    """The layers before the classifier."""

    temporal: Conv
    temporal_norm: BatchNorm
    spatial: Conv
    spatial_norm: BatchNorm
    depthwise: Conv
    pointwise: Conv
    separable_norm: BatchNorm
    dropout: Dropout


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
    own_data_sizes: ClassVar[Mapping[str, Any]] = {"dropout_rate": 0.25}

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None, sums: object = None) -> Logits:
        """Returns the logits. `sums` is unused, and accepted because existing subclasses pass it on."""
        pool, length = self._samples(4), self.temporal_taps()
        # An even filter that is padded by half its length on both sides adds one sample.
        self._require(x, samples=pool * (SECOND_POOL - 1) - (length + 1) % 2)
        filters, maps = self.temporal_filters, self.temporal_filters * self.depth
        conv = functools.partial(Conv, use_bias=False)
        norm = functools.partial(BatchNorm, momentum=0.01, epsilon=1e-3)
        layers = Layers(
            conv(1, filters, (1, length), padding=(0, length // 2), name="temporal"),
            norm(filters, name="temporal_norm"),
            conv(filters, maps, (x.shape[1], 1), groups=filters, name="spatial"),
            norm(maps, name="spatial_norm"),
            conv(maps, maps, (1, 16), padding=(0, 8), groups=maps, name="depthwise"),
            conv(maps, self.separable_filters, (1, 1), name="pointwise"),
            norm(self.separable_filters, name="separable_norm"),
            Dropout(self.dropout_rate),
        )
        x = self.conv_blocks(x, layers, pool, train=train, valid=valid)
        return Dense(self.num_classes, use_bias=False, name="classifier")(x.reshape(len(x), -1))

    @block
    def conv_blocks(self, x: EEG, layers: Layers, pool: int, **mode: Unpack[Mode]) -> Maps:
        """Applies the paper's two blocks."""
        x = layers.temporal_norm(layers.temporal(x[:, None]), **mode)
        x = layers.spatial_norm(layers.spatial(x), **mode)
        x = layers.dropout(mean_pool(nn.elu(x), pool), train=mode["train"])

        x = layers.separable_norm(layers.pointwise(layers.depthwise(x)), **mode)
        return layers.dropout(mean_pool(nn.elu(x), SECOND_POOL), train=mode["train"])

    @nn.nowrap
    def temporal_taps(self) -> int:
        """Returns the length of the temporal filters in samples."""
        return self._samples(64)
