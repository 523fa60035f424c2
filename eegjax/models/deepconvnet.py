"""DeepConvNet."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

import flax.linen as nn

from eegjax.models.base import EEG, EEGModel, Logits, block
from eegjax.models.layers import BatchNorm, Conv, Dropout, Maps, Mode, Valid, max_pool

POOL = 3
_FILTERS, _LENGTH = (25, 50, 100, 200), 5


class Layers(NamedTuple):
    """The layers before the classifier. `convs` are those of the last three stages, and `norms` of all four."""

    temporal: Conv
    spatial: Conv
    convs: list[Conv]
    norms: list[BatchNorm]
    dropout: Dropout


class DeepConvNet(EEGModel):
    """Temporal and spatial filters, then three more stages of convolution and max pooling.

    Schirrmeister et al., "Deep learning with convolutional neural networks for EEG decoding and visualization", Human
    Brain Mapping 38(11), 2017, with EEGain's sizes (filters of 5 samples, not 10) and max norms.

    Departures from EEGain's code: the classifier is trained, and the first filter and pool scale with the rate.
    """

    dropout_rate: float = 0.5
    adapt: bool = False

    paper: ClassVar[str] = "Schirrmeister et al., Hum. Brain Mapp., 2017"
    max_norms: ClassVar[Mapping[str, float]] = {
        **dict.fromkeys(["temporal", "spatial", "conv_1", "conv_2", "conv_3"], 2.0),
        "classifier": 0.5,
    }
    cancelled_biases: ClassVar[tuple[str, ...]] = ("temporal",)

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        pool, length, needed = self._samples(POOL), self._samples(_LENGTH), 1
        for _ in _FILTERS[1:]:
            needed = needed * POOL + _LENGTH - 1
        self._require(x, samples=needed * pool + length - 1)
        layers = Layers(
            Conv(1, _FILTERS[0], (1, length), name="temporal"),
            Conv(_FILTERS[0], _FILTERS[0], (x.shape[1], 1), use_bias=False, name="spatial"),
            [Conv(_FILTERS[i - 1], _FILTERS[i], (1, _LENGTH), use_bias=False, name=f"conv_{i}") for i in (1, 2, 3)],
            [BatchNorm(filters, name=f"norm_{stage}") for stage, filters in enumerate(_FILTERS)],
            Dropout(self.dropout_rate),
        )
        x = self.conv_blocks(x, layers, pool, train=train, valid=valid)
        # A convolution over all that remains is a dense layer.
        self.sow("intermediates", "embedding", x)
        classifier = Conv(_FILTERS[-1], self.num_classes, (1, x.shape[3]), name="classifier")
        return x.reshape(len(x), -1) @ classifier.weight.reshape(self.num_classes, -1).T + classifier.bias[None]

    @block
    def conv_blocks(self, x: EEG, layers: Layers, pool: int, **mode: Unpack[Mode]) -> Maps:
        """Applies the paper's four blocks of convolution and pooling."""
        x = layers.spatial(layers.temporal(x[:, None]))
        x = max_pool(nn.elu(layers.norms[0](x, **mode)), pool)
        for conv, norm in zip(layers.convs, layers.norms[1:], strict=True):
            x = max_pool(nn.elu(norm(conv(layers.dropout(x, train=mode["train"])), **mode)), POOL)
        return x
