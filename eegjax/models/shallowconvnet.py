"""ShallowConvNet."""

from collections.abc import Mapping
from typing import ClassVar, Unpack

import flax.linen as nn
import jax.numpy as jnp

from eegjax.models.base import EEG, EEGModel, Logits, block
from eegjax.models.layers import (
    BatchNorm,
    Conv,
    Dense,
    Dropout,
    Maps,
    Mode,
    PoolMatrix,
    Valid,
    at_least,
    overlapping_means,
)

_SMALLEST_POWER = 1e-6


class ShallowConvNet(EEGModel):
    """Learned band-pass and spatial filters, then the logarithm of their power.

    Schirrmeister et al., "Deep learning with convolutional neural networks for EEG decoding and visualization", Human
    Brain Mapping 38(11), 2017, with EEGain's sizes and max norms.

    Departures from EEGain's code: the power is clipped before the logarithm, the classifier is trained, and the filter
    and pool scale with the rate.
    """

    dropout_rate: float = 0.5
    filters: int = 40
    adapt: bool = False

    paper: ClassVar[str] = "Schirrmeister et al., Hum. Brain Mapp., 2017"
    max_norms: ClassVar[Mapping[str, float]] = {"temporal": 2.0, "spatial": 2.0}
    cancelled_biases: ClassVar[tuple[str, ...]] = ("temporal",)

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        stride, length, pool = self._samples(15), self._samples(25), self._samples(75)
        self._require(x, samples=length + pool - 1)
        temporal = Conv(1, self.filters, (1, length), name="temporal")
        spatial = Conv(self.filters, self.filters, (x.shape[1], 1), use_bias=False, name="spatial")
        norm, means = BatchNorm(self.filters, name="norm"), overlapping_means(x.shape[2] - length + 1, pool, stride)
        x = self.band_power(x, temporal, spatial, norm, means, train=train, valid=valid)
        x = Dropout(self.dropout_rate)(jnp.log(at_least(x, _SMALLEST_POWER)), train=train)
        return Dense(self.num_classes, name="classifier")(x.reshape(len(x), -1))

    @block
    def band_power(
        self, x: EEG, temporal: Conv, spatial: Conv, norm: BatchNorm, means: PoolMatrix, **mode: Unpack[Mode]
    ) -> Maps:
        """Returns the mean square of each filter's output in each pool."""
        return jnp.square(norm(spatial(temporal(x[:, None])), **mode)) @ means
