"""Self-attention over a short sequence, with PyTorch's arithmetic, initialisation and weight layout."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.layers import Dense, Dropout

Tokens = Float[Array, "batch time feature"]
Heads = Float[Array, "batch time head feature"]
AttentionWeights = Float[Array, "batch head key query"]


def dot_product_attention(query: Heads, key: Heads, value: Heads, kept: AttentionWeights) -> Heads:
    """Returns each query's weighted sum of the values. `kept` is dropout's factor for each weight."""
    weights = nn.softmax(jnp.einsum("bqhd,bkhd->bhkq", query, key), axis=2)
    return jnp.einsum("bhkq,bkhd->bqhd", weights * kept, value)


class LayerNorm(nn.Module):
    """Normalises each token over its features."""

    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        weight = self.param("weight", nn.initializers.ones, x.shape[2:])
        bias = self.param("bias", nn.initializers.zeros, x.shape[2:])
        x -= x.mean(2, keepdims=True)
        x *= jax.lax.rsqrt(jnp.square(x).mean(2, keepdims=True) + self.epsilon)
        return x * weight[None, None] + bias[None, None]


class AttentionBlock(nn.Module):
    """Returns `x + attention(norm(x))`, with dropout on the attention's weights and on its output.

    The bias of `key` raises all of a query's scores alike, so a model lists it among its `cancelled_biases`.
    """

    heads: int
    head_size: int
    weight_dropout_rate: float
    dropout_rate: float
    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, x: Tokens, *, train: bool, attend: Callable[..., Heads] = dot_product_attention) -> Tokens:
        normed = LayerNorm(self.epsilon, name="norm")(x)
        query, key, value = (
            Dense(self.heads * self.head_size, name=name)(normed).reshape(*x.shape[:2], self.heads, -1)
            for name in ("query", "key", "value")
        )
        query *= self.head_size**-0.5
        shape, dropout = (len(x), self.heads, x.shape[1], x.shape[1]), Dropout(self.weight_dropout_rate)
        kept = dropout.factors(*shape) if train and dropout.rate else jnp.ones(shape)
        output = Dense(x.shape[2], name="output")(attend(query, key, value, kept).reshape(*x.shape[:2], -1))
        return x + Dropout(self.dropout_rate)(output, train=train)
