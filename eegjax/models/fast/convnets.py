"""The layers of ShallowConvNet, DeepConvNet and the Conformer, on maps of `(feature, time, batch)`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.models.base import EEG
from eegjax.models.fast.convolution import Sequences, correlate_windows
from eegjax.models.fast.norm import PerFeature, norm_affine, position_weights, scale_and_shift
from eegjax.models.fast.product import materialize, product
from eegjax.models.layers import BatchNorm, Conv, Maps, PoolMatrix, Valid, zero_padding


def temporal_then_spatial(
    x: EEG, temporal: Conv, spatial: Conv, valid: Valid, correlate: Callable[..., Sequences] = correlate_windows
) -> tuple[Sequences, PerFeature]:
    """Returns `spatial(temporal(x))` without the biases, and the offset that `temporal`'s bias adds to each feature.

    Nothing lies between the two, so they are one filter: w[o, c, k] = sum_f spatial[o, f, c] temporal[f, k].
    """
    weight = jnp.einsum("ofc,fk->ock", spatial.weight[..., 0], temporal.weight[:, 0, 0])
    return correlate(zero_padding(x, valid), weight), spatial.weight.sum((2, 3)) @ temporal.bias


def norm_activate_pool(
    y: Sequences,
    bias: PerFeature,
    norm: BatchNorm,
    activation: Callable[[Array], Array],
    means: PoolMatrix,
    *,
    train: bool,
    valid: Valid,
) -> Maps:
    """Returns `activation(norm(y + bias)) @ means`."""
    features, samples, batch = y.shape
    affine = norm_affine(y, norm, position_weights(valid, batch, samples), train=train, bias=bias)
    pooled = product(jnp.broadcast_to(means.T, (features, *means.T.shape)), activation(scale_and_shift(y, *affine)))
    return materialize(pooled).transpose(2, 0, 1)[:, :, None]


def norm_elu_pool(
    y: Sequences, bias: PerFeature | float, norm: BatchNorm, pool: int, *, train: bool, valid: Valid
) -> Sequences:
    """Returns `max_pool(elu(norm(y + bias)), pool)`.

    ELU is increasing, so the pool can go first: it takes the largest value where the norm's scale is positive, and the
    smallest where it is not. The norm and ELU then see only what is left.
    """
    affine = norm_affine(y, norm, position_weights(valid, y.shape[2], y.shape[1]), train=train, bias=bias)
    signs = jnp.where(norm.weight < 0, -1.0, 1.0)[:, None, None]
    return jax.nn.elu(scale_and_shift(_extreme_of_runs(y, signs, pool, y.shape[1]), *affine))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _extreme_of_runs(y: Sequences, signs: Array, pool: int, samples: int) -> Sequences:
    return _forward(y, signs, pool, samples)[0]


def _forward(y: Sequences, signs: Array, pool: int, samples: int) -> tuple[Sequences, Array]:
    first, *others = (signs * y[:, place : samples // pool * pool : pool] for place in range(pool))
    best, chosen = first, jnp.zeros(first.shape, jnp.int32)
    for place, value in enumerate(others, start=1):
        best, chosen = jnp.maximum(best, value), jnp.where(value > best, place, chosen)
    return materialize(signs * best), materialize(chosen)


def _backward(pool: int, samples: int, chosen: Array, d_output: Array) -> tuple[Array, None]:
    spread = jnp.where(chosen[:, :, None] == np.arange(pool)[None, None, :, None], d_output[:, :, None], 0)
    spread = materialize(spread).reshape(len(spread), -1)
    return jnp.pad(spread, [(0, 0), (0, samples % pool * chosen.shape[2])]).reshape(len(spread), samples, -1), None


_extreme_of_runs.defvjp(_forward, _backward)
