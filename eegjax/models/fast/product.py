"""A matrix product whose gradient moves no large array."""

import jax
from jaxtyping import Array, Float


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
