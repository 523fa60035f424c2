"""Batch norm of arrays with features first and examples last. Sums are products, which XLA computes much faster."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.fast.product import materialize
from eegjax.models.layers import BatchNorm, Moments, Valid, example_weights

PerFeature = Float[Array, " feature"]


def position_weights(valid: Valid, batch: int, positions: int) -> Float[Array, " position*batch"]:
    """Returns 1 at each position of a real example, and 0 for padding."""
    return jnp.tile(example_weights(valid, batch), positions)


def norm_affine(
    y: Float[Array, "feature ..."], norm: BatchNorm, weights: Array, *, train: bool, bias: Array | float = 0.0
) -> tuple[PerFeature, PerFeature]:
    """Returns the scale and shift of `y` that give `norm(y + bias)`, with moments over the places of weight 1."""
    moments = None
    if train:
        flat, count = y.reshape(len(y), -1), jnp.maximum(weights.sum(), 1)
        mean = flat @ weights / count
        # The deviations sum to zero, so no gradient reaches the variance through the mean.
        moments = Moments(mean + bias, jnp.square(flat - jax.lax.stop_gradient(mean)[:, None]) @ weights / count, count)
    scale, shift = norm.affine(moments)
    return scale, shift + scale * bias


@jax.custom_vjp
def scale_and_shift(y: Float[Array, "feature ..."], scale: PerFeature, shift: PerFeature) -> Array:
    """Returns `scale * y + shift`."""
    return (y.reshape(len(y), -1) * scale[:, None] + shift[:, None]).reshape(y.shape)


def _backward(saved: tuple[Array, Array], d_output: Array) -> tuple[Array, Array, Array]:
    y, scale = saved
    flat = materialize(d_output.reshape(len(y), -1))
    ones = jnp.ones(flat.shape[1])
    return (flat * scale[:, None]).reshape(y.shape), (flat * y.reshape(flat.shape)) @ ones, flat @ ones


scale_and_shift.defvjp(lambda y, scale, shift: (scale_and_shift(y, scale, shift), (y, scale)), _backward)
