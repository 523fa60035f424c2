"""Convolutions in time whose filters span all rows, as one matrix product.

With time and batch merged into the last axis, a delay is a slice of it. Either the delayed copies of the input are
stacked and then multiplied, or every tap is multiplied and the delayed results are added: whichever moves less.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.base import Windows
from eegjax.models.fast.product import product
from eegjax.models.layers import Conv, Maps, per_feature


def correlate(x: Float[Array, "batch row time"], weight: Float[Array, "out row tap"]) -> Float[Array, "batch out time"]:
    """Cross-correlates without padding, and sums over rows."""
    (batch, rows, samples), (features, _, taps) = x.shape, weight.shape
    flat = x.transpose(1, 2, 0).reshape(rows, -1)
    delays = [slice(tap * batch, (samples - taps + 1 + tap) * batch) for tap in range(taps)]
    if 2 * features < rows:
        by_tap = product(weight.transpose(2, 0, 1).reshape(-1, rows), flat).reshape(taps, features, -1)
        y = functools.reduce(jnp.add, [own[:, delay] for own, delay in zip(by_tap, delays, strict=True)])
    else:
        y = product(weight.swapaxes(1, 2).reshape(features, -1), jnp.concatenate([flat[:, delay] for delay in delays]))
    return y.reshape(features, -1, batch).transpose(2, 0, 1)


def in_time(x: Maps, conv: Conv) -> Maps:
    """Returns `conv(x)` for maps of one row, with a stride of 1."""
    padded = jnp.pad(x[:, :, 0], [(0, 0), (0, 0), (conv.padding[1],) * 2])
    y = correlate(padded, conv.weight[:, :, 0])[:, :, None]
    return y + per_feature(conv.bias, y) if conv.use_bias else y


def temporal_then_spatial(x: Windows, temporal: Conv, spatial: Conv) -> Maps:
    """Returns `spatial(temporal(x))`, where only `temporal` has a bias.

    Nothing lies between the two, so they are one filter: w[o, c, k] = sum_f spatial[o, f, c] temporal[f, k].
    """
    y = correlate(x, jnp.einsum("ofc,fk->ock", spatial.weight[..., 0], temporal.weight[:, 0, 0]))[:, :, None]
    return y + per_feature(spatial.weight.sum((2, 3)) @ temporal.bias, y)
