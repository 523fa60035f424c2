"""The forms of the Conformer's blocks."""

from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models import attention
from eegjax.models.attention import AttentionWeights as Weights
from eegjax.models.base import EEG
from eegjax.models.fast import accelerators, convnets
from eegjax.models.fast.product import materialize
from eegjax.models.layers import BatchNorm, Conv, Maps, Mode, PoolMatrix, per_feature

Heads = Float[Array, "batch head feature time"]


def on_cpu(x: EEG, temporal: Conv, spatial: Conv, norm: BatchNorm, means: PoolMatrix, **mode: Unpack[Mode]) -> Maps:
    """Returns `embed_patches` with its two convolutions merged, and the examples on the last axis."""
    y, bias = convnets.temporal_then_spatial(x, temporal, spatial, mode["valid"])
    return convnets.norm_activate_pool(y, bias + spatial.bias, norm, jax.nn.elu, means, **mode)


def on_accelerator(
    x: EEG, temporal: Conv, spatial: Conv, norm: BatchNorm, means: PoolMatrix, **mode: Unpack[Mode]
) -> Maps:
    """Returns `embed_patches` with its two convolutions merged."""
    x = accelerators.temporal_then_spatial(x, temporal, spatial)
    return jax.nn.elu(norm(x + per_feature(spatial.bias, x), **mode)) @ means


def attend_on_cpu(
    query: attention.Heads, key: attention.Heads, value: attention.Heads, kept: Weights
) -> attention.Heads:
    """Returns `attend` for heads of a few features, where the passes over the weights cost more than the products."""
    query, key, value = (materialize(heads.transpose(0, 2, 3, 1)) for heads in (query, key, value))
    return _attend(query, key, value, kept).transpose(0, 3, 1, 2)


@jax.custom_vjp
def _attend(query: Heads, key: Heads, value: Heads, kept: Weights) -> Heads:
    """Returns `value @ (softmax(key.mT @ query, axis=2) * kept)`.

    With e = exp(scores) and t the sum of e over keys, the output is o = value @ (e * kept) / t, so only the small
    output is divided. For its gradient g, that of the scores is e * (kept * (value.mT @ g) - sum(g * o)) / t, in which
    the sum runs over a head's features, and not over the keys as in the softmax's own rule.
    """
    return _forward(query, key, value, kept)[0]


def _forward(query: Heads, key: Heads, value: Heads, kept: Weights) -> tuple[Heads, tuple[Array, ...]]:
    scores = materialize(key.mT) @ query
    powers = materialize(jnp.exp(scores - scores.max(2, keepdims=True)))
    total, weights = jnp.ones_like(key[:, :, :1]) @ powers, materialize(powers * kept)
    output = value @ weights / total
    return output, (query, key, value, powers, weights, total, output)


def _backward(saved: tuple[Array, ...], d_output: Heads) -> tuple[Heads, Heads, Heads, None]:
    query, key, value, powers, weights, total, output = saved
    d_output /= total
    d_weights = materialize(value.mT) @ d_output
    d_scores = materialize(d_weights * weights - powers * (d_output * output).sum(2, keepdims=True))
    return key @ d_scores, _times_transposed(query, d_scores), _times_transposed(d_output, weights), None


def _times_transposed(small: Heads, large: Weights) -> Heads:
    return materialize(large @ materialize(small.mT)).mT


_attend.defvjp(_forward, _backward)
