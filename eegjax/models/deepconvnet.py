"""DeepConvNet."""

from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn

from eegjax.models.base import EEGModel, Logits, Windows
from eegjax.models.fast import convolution as fast
from eegjax.models.layers import BatchNorm, Conv, Valid, max_pool

_FIRST_FILTERS, _LATER_FILTERS = 25, (50, 100, 200)
_LENGTH, _POOL = 5, 3


class DeepConvNet(EEGModel):
    """Temporal and spatial filters, then three more stages of convolution and max pooling.

    Schirrmeister et al., "Deep learning with convolutional neural networks for EEG decoding and visualization", Human
    Brain Mapping 38(11), 2017, with EEGain's sizes (filters of 5 samples, not 10) and max norms.

    Departures from EEGain's code: the classifier is trained, and the first filter and pool scale with the rate.
    """

    dropout_rate: float = 0.5

    paper: ClassVar[str] = "Schirrmeister et al., Hum. Brain Mapp., 2017"
    max_norms: ClassVar[Mapping[str, float]] = {
        **dict.fromkeys(["temporal", "spatial", "conv_1", "conv_2", "conv_3"], 2.0),
        "classifier": 0.5,
    }
    cancelled_biases: ClassVar[tuple[str, ...]] = ("temporal",)

    @nn.compact
    def __call__(self, x: Windows, *, train: bool, valid: Valid = None) -> Logits:
        pool, length, needed = self._samples(_POOL), self._samples(_LENGTH), 1
        for _ in _LATER_FILTERS:
            needed = needed * _POOL + _LENGTH - 1
        self._require(x, samples=needed * pool + length - 1)
        apply = fast.in_time if self._use_fast_layers else lambda x, conv: conv(x)

        temporal = Conv(1, _FIRST_FILTERS, (1, length), name="temporal")
        spatial = Conv(_FIRST_FILTERS, _FIRST_FILTERS, (x.shape[1], 1), use_bias=False, name="spatial")
        x = fast.temporal_then_spatial(x, temporal, spatial) if self._use_fast_layers else spatial(temporal(x[:, None]))
        x = max_pool(nn.elu(BatchNorm(_FIRST_FILTERS, name="norm_0")(x, train=train, valid=valid)), pool)
        for stage, filters in enumerate(_LATER_FILTERS, start=1):
            x = nn.Dropout(self.dropout_rate, deterministic=not train)(x)
            x = apply(x, Conv(x.shape[1], filters, (1, _LENGTH), use_bias=False, name=f"conv_{stage}"))
            x = max_pool(nn.elu(BatchNorm(filters, name=f"norm_{stage}")(x, train=train, valid=valid)), _POOL)
        return apply(x, Conv(x.shape[1], self.num_classes, (1, x.shape[3]), name="classifier"))[:, :, 0, 0]
