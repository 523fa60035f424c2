"""EEG Conformer."""

import functools
from typing import ClassVar, Unpack

import flax.linen as nn

from eegjax.errors import UserError
from eegjax.models.attention import AttentionBlock, AttentionWeights, Heads, LayerNorm, dot_product_attention
from eegjax.models.base import EEG, EEGModel, Logits, block
from eegjax.models.layers import BatchNorm, Conv, Dense, Dropout, Maps, Mode, PoolMatrix, Valid, overlapping_means


class Conformer(EEGModel):
    """ShallowConvNet's filters turn stretches of the window into tokens, and a transformer relates them.

    Song, Zheng, Liu and Gao, "EEG Conformer: convolutional transformer for EEG decoding and visualization", IEEE
    Transactions on Neural Systems and Rehabilitation Engineering 31, 2023.

    Follows braindecode's `EEGConformer`. Departures from it: the filter and pool scale with the rate, and every rate of
    dropout follows `dropout_rate`.
    """

    dropout_rate: float = 0.5
    filters: int = 40
    layers: int = 6
    heads: int = 10
    adapt: bool = False

    paper: ClassVar[str] = "Song et al., IEEE Trans. Neural Syst. Rehabil. Eng., 2023"
    cancelled_biases: ClassVar[tuple[str, ...]] = ("temporal", "spatial", "key")

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        stride, length, pool = (self._samples(published, at=250) for published in (15, 25, 75))
        self._require(x, samples=length + pool - 1)
        if self.filters % self.heads:
            raise UserError(f"Conformer cannot share {self.filters} filters among {self.heads} heads. Change either.")
        rate = self.dropout_rate
        dropout = functools.partial(Dropout(rate), train=train)
        temporal = Conv(1, self.filters, (1, length), name="temporal")
        spatial = Conv(self.filters, self.filters, (x.shape[1], 1), name="spatial")
        norm = BatchNorm(self.filters, name="spatial_norm")
        means = overlapping_means(x.shape[2] - length + 1, pool, stride)

        x = self.embed_patches(x, temporal, spatial, norm, means, train=train, valid=valid)
        x = Dense(self.filters, name="projection")(dropout(x[:, :, 0].mT))

        sizes = self.heads, self.filters // self.heads
        for layer in range(self.layers):
            x = AttentionBlock(*sizes, rate, rate, name=f"attention_{layer}")(x, train=train, attend=self.attend)
            y = Dense(4 * self.filters, name=f"expand_{layer}")(LayerNorm(name=f"norm_{layer}")(x))
            x += dropout(Dense(self.filters, name=f"reduce_{layer}")(dropout(nn.gelu(y, approximate=False))))

        x = dropout(nn.elu(Dense(256, name="hidden_0")(x.reshape(len(x), -1))))
        x = Dropout(0.6 * rate)(nn.elu(Dense(32, name="hidden_1")(x)), train=train)
        return Dense(self.num_classes, name="classifier")(x)

    @block
    def embed_patches(
        self, x: EEG, temporal: Conv, spatial: Conv, norm: BatchNorm, means: PoolMatrix, **mode: Unpack[Mode]
    ) -> Maps:
        """Returns the mean of each filter's activation in each pool. A pool becomes a token."""
        return nn.elu(norm(spatial(temporal(x[:, None])), **mode)) @ means

    @block
    def attend(self, query: Heads, key: Heads, value: Heads, kept: AttentionWeights) -> Heads:
        """Applies the attention of all heads."""
        return dot_product_attention(query, key, value, kept)
