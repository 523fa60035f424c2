"""DeepConvNet."""

import functools
from collections.abc import Callable, Mapping
from typing import ClassVar

import flax.linen as nn

from eegjax.models.base import EEG, EEGModel, Logits
from eegjax.models.fast import accelerators, convolution, convolution_kernel
from eegjax.models.fast import convnets as fast
from eegjax.models.fast.kernels import Kernel
from eegjax.models.layers import BatchNorm, Conv, Dropout, Mode, Valid, max_pool

_FILTERS = (25, 50, 100, 200)
_LENGTH, _POOL = 5, 3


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
    kernel: ClassVar[Kernel | None] = convolution_kernel.KERNEL

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        pool, length, needed = self._samples(_POOL), self._samples(_LENGTH), 1
        for _ in _FILTERS[1:]:
            needed = needed * _POOL + _LENGTH - 1
        self._require(x, samples=needed * pool + length - 1)
        temporal = Conv(1, _FILTERS[0], (1, length), name="temporal")
        spatial = Conv(_FILTERS[0], _FILTERS[0], (x.shape[1], 1), use_bias=False, name="spatial")
        norms = [BatchNorm(filters, name=f"norm_{stage}") for stage, filters in enumerate(_FILTERS)]
        convs = [Conv(_FILTERS[i - 1], _FILTERS[i], (1, _LENGTH), use_bias=False, name=f"conv_{i}") for i in (1, 2, 3)]
        dropout = Dropout(self.dropout_rate)
        mode: Mode = {"train": train, "valid": valid}

        if self._form == "cpu":
            of_windows, correlate = self._correlations()
            x, bias = fast.temporal_then_spatial(x, temporal, spatial, valid, of_windows)
            x = fast.norm_elu_pool(x, bias, norms[0], pool, **mode)
            for conv, norm in zip(convs, norms[1:], strict=True):
                x = correlate(dropout(x, train=train, batch_last=x.shape[2]), conv.weight[:, :, 0])
                x = fast.norm_elu_pool(x, 0.0, norm, _POOL, **mode)
            x = x.transpose(2, 0, 1)[:, :, None]
        else:
            x = (
                spatial(temporal(x[:, None]))
                if self._form == "plain"
                else accelerators.temporal_then_spatial(x, temporal, spatial)
            )
            x = max_pool(nn.elu(norms[0](x, **mode)), pool)
            for conv, norm in zip(convs, norms[1:], strict=True):
                x = max_pool(nn.elu(norm(conv(dropout(x, train=train)), **mode)), _POOL)
        # A convolution over all that remains is a dense layer.
        classifier = Conv(_FILTERS[-1], self.num_classes, (1, x.shape[3]), name="classifier")
        return x.reshape(len(x), -1) @ classifier.weight.reshape(self.num_classes, -1).T + classifier.bias[None]

    @nn.nowrap
    def _correlations(self) -> list[Callable[..., convolution.Sequences]]:
        if library := self._library():
            by_kernel = convolution_kernel.correlate_windows, convolution_kernel.correlate
            return [functools.partial(own, library) for own in by_kernel]
        return [convolution.correlate_windows, convolution.correlate]
