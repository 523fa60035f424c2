"""ATCNet."""

import functools
from typing import ClassVar, NamedTuple, Unpack

import flax.linen as nn
import jax.numpy as jnp

from eegjax.models.attention import AttentionBlock, Tokens
from eegjax.models.base import EEG, EEGModel, Logits, block
from eegjax.models.layers import BatchNorm, Conv, Dense, Dropout, Mode, Rows, Valid, mean_pool, pad_axis, uniform_within

_SECOND_FILTER, _SECOND_POOL, _CAUSAL_TAPS = 16, 7, 4


class Layers(NamedTuple):
    """The layers of the first block."""

    temporal: Conv
    temporal_norm: BatchNorm
    spatial: Conv
    spatial_norm: BatchNorm


class ATCNet(EEGModel):
    """EEGNet's kind of filters, then attention and causal convolutions on each of several overlapping stretches.

    Altaheri, Muhammad and Alsulaiman, "Physics-informed attention temporal convolutional network for EEG-based motor
    imagery classification", IEEE Transactions on Industrial Informatics 19(2), 2023.

    Follows braindecode's `ATCNet`. Departures from it: the first filter and pool scale with the rate, and a short
    window shrinks nothing; dropout takes single values and attention weights, as in the Conformer; the classifiers have
    no max norm.

    Attributes:
        stretches: The paper's sliding windows. Each has layers of its own, and their logits are averaged.
    """

    dropout_rate: float = 0.3
    attention_dropout_rate: float = 0.5
    temporal_filters: int = 16
    depth: int = 2
    stretches: int = 5
    adapt: bool = False

    paper: ClassVar[str] = "Altaheri et al., IEEE Trans. Ind. Inform., 2023"
    cancelled_biases: ClassVar[tuple[str, ...]] = ("temporal_norm", "key", "causal_0", "causal_1")

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None, sums: object = None) -> Logits:
        """Returns the logits. `sums` is unused, and accepted because existing subclasses pass it on."""
        pool, length = self._samples(8, at=250), self.temporal_taps()
        self._require(x, samples=pool * _SECOND_POOL * self.stretches)
        filters, maps = self.temporal_filters, self.temporal_filters * self.depth
        mode: Mode = {"train": train, "valid": valid}
        norm = functools.partial(BatchNorm, epsilon=1e-4)
        dropout = functools.partial(Dropout(self.dropout_rate), train=train)

        layers = Layers(
            _same_length(1, filters, length, "temporal"),
            norm(filters, name="temporal_norm"),
            Conv(filters, maps, (x.shape[1], 1), groups=filters, use_bias=False, name="spatial"),
            norm(maps, name="spatial_norm"),
        )
        x = dropout(self.first_block(x, layers, pool, **mode))
        x = self.second_conv(x, _same_length(maps, maps, _SECOND_FILTER, "second"))
        x = dropout(mean_pool(nn.elu(norm(maps, name="second_norm")(x, **mode)), _SECOND_POOL)).mT

        logits, rates = [], (self.attention_dropout_rate, self.dropout_rate)
        for first in range(self.stretches):
            y = x[:, first : first + x.shape[1] - self.stretches + 1]
            y = AttentionBlock(2, 8, *rates, epsilon=1e-6, name=f"attention_{first}")(y, train=train)
            for level in range(2):
                y = _ResidualBlock(2**level, self.dropout_rate, name=f"residual_{first}_{level}")(y, **mode)
            logits.append(Dense(self.num_classes, name=f"classifier_{first}")(y[:, -1]))
        return jnp.stack(logits).mean(0)

    @block
    def first_block(self, x: EEG, layers: Layers, pool: int, **mode: Unpack[Mode]) -> Rows:
        """Applies EEGNet's first block: temporal filters, spatial filters and a pool."""
        x = layers.temporal_norm(layers.temporal(x[:, None]), **mode)
        x = layers.spatial_norm(layers.spatial(x), **mode)
        return mean_pool(nn.elu(x), pool)[:, :, 0]

    @block
    def second_conv(self, x: Rows, conv: Conv) -> Rows:
        """Applies the convolution over all features."""
        return conv(x[:, :, None])[:, :, 0]

    @nn.nowrap
    def temporal_taps(self) -> int:
        """Returns the length of the temporal filters in samples."""
        return self._samples(64, at=250)


class _CentredConv(Conv):
    """A filter of `taps` weights. An even one gets a zero in front, so that equal padding keeps the length."""

    taps: int = 1

    def setup(self) -> None:
        init = uniform_within((self.in_features * self.taps) ** -0.5)
        weight = self.param("weight", init, (self.features, self.in_features, 1, self.taps))
        self.weight = pad_axis(weight, 3, self.size[1] - self.taps, 0)


def _same_length(in_features: int, features: int, taps: int, name: str) -> Conv:
    size, padding = (1, taps | 1), (0, taps // 2)
    return _CentredConv(in_features, features, size, padding=padding, use_bias=False, taps=taps, name=name)


class _CausalConv(nn.Module):
    """A convolution in which a token sees itself and earlier ones, as one product with their delayed copies."""

    dilation: int

    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        (_, count, features), inputs = x.shape, x.shape[2] * _CAUSAL_TAPS
        weight = self.param("weight", uniform_within((6 / inputs) ** 0.5), (features, features, _CAUSAL_TAPS))
        bias = self.param("bias", uniform_within(inputs**-0.5), (features,))
        padded = pad_axis(x, 1, (_CAUSAL_TAPS - 1) * self.dilation, 0)
        copies = [padded[:, tap * self.dilation :][:, :count] for tap in range(_CAUSAL_TAPS)]
        return jnp.concatenate(copies, axis=2) @ weight.mT.reshape(features, -1).T + bias[None, None]


class _ResidualBlock(nn.Module):
    dilation: int
    dropout_rate: float

    @nn.compact
    def __call__(self, x: Tokens, *, train: bool, valid: Valid) -> Tokens:
        y = x
        for index in range(2):
            y = _CausalConv(self.dilation, name=f"causal_{index}")(y)
            y = BatchNorm(y.shape[2], name=f"norm_{index}")(y.mT, train=train, valid=valid).mT
            y = Dropout(self.dropout_rate)(nn.elu(y), train=train)
        return nn.elu(x + y)
