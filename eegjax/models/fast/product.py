"""Matrix products, and control over which arrays XLA moves or computes twice."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def materialize(x: Array) -> Array:
    """Returns `x`, computed once and stored in row-major order.

    The flat array leaves XLA no other layout to choose. The outer barriers keep its reshapes out of the loops on either
    side, which would then not be vectorised.
    """
    barrier = jax.lax.optimization_barrier
    return barrier(barrier(barrier(x).ravel()).reshape(x.shape))


def time_first(x: Float[Array, "batch channel time"]) -> Float[Array, "time batch channel"]:
    """Returns the windows with channels last, as they lie in the signal, so that only whole rows move."""
    batch, channels, samples = x.shape
    order = np.arange(batch * samples).reshape(batch, samples).T.ravel()
    # XLA copies a gather's rows in one vectorised loop, which it does not do for the same transpose.
    rows = jnp.swapaxes(x, 1, 2).reshape(-1, channels).at[order].get(mode="promise_in_bounds", unique_indices=True)
    return materialize(rows).reshape(samples, batch, channels)


def features_last(image: Float[Array, "feature row column"]) -> Float[Array, "row column feature"]:
    """Moves the features last, in two transposes: the first copies whole rows, and the second stays in the cache."""
    return materialize(materialize(image.swapaxes(0, 1)).swapaxes(1, 2))


@jax.custom_vjp
def product(weight: Float[Array, "... out in"], rows: Float[Array, "... in row"]) -> Float[Array, "... out row"]:
    """Returns `weight @ rows`.

    JAX's own rule computes the gradient of `rows` transposed, and XLA then copies it back element by element. For the
    same reason the fast layers reshape their operands to matrices themselves instead of using `einsum`.
    """
    return weight @ rows


def _backward(saved: tuple[Array, Array], d_output: Array) -> tuple[Array, Array]:
    weight, rows = saved
    return d_output @ rows.mT, weight.mT @ d_output


product.defvjp(lambda weight, rows: (weight @ rows, (weight, rows)), _backward)
