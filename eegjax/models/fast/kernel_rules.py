"""Transposes, gradient rules and self-check inputs that all kernels share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.base import EEG
from eegjax.models.fast.kernels import Library
from eegjax.models.layers import pad_axis


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def reverse_axes(library: Library, x: Float[Array, "a b c"]) -> Float[Array, "c b a"]:
    """Returns `x.T`."""
    return library.call("reverse_axes", x, results=[x.shape[::-1]])[0]


reverse_axes.defvjp(
    lambda library, x: (reverse_axes(library, x), None), lambda library, _, d_y: (reverse_axes(library, d_y),)
)


def examples_last(library: Library, x: EEG) -> Float[Array, "channel time batch"]:
    """Moves the examples to the last axis, and pads it with zeros to whole SIMD vectors."""
    # The trainer gathers them with channels last, so `swapaxes` cancels the trainer's transpose.
    return reverse_axes(library, pad_axis(x.swapaxes(1, 2), 0, 0, -len(x) % library.lanes))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def unless_input_gradient(by_kernel: Callable[..., Any], in_jax: Callable[..., Any], x: Array, *others: Any) -> Any:
    """Returns `by_kernel(x, *others)`, or `in_jax(x, *others)` if `x` is differentiated, which the kernel cannot do."""
    return by_kernel(x, *others)


def _forward(by_kernel: Callable[..., Any], in_jax: Callable[..., Any], *marked: Any) -> tuple[Any, Any]:
    x, *others = jax.custom_derivatives.custom_vjp_primal_tree_values(marked)
    if marked[0].perturbed:
        return jax.vjp(in_jax, x, *others)
    return jax.vjp(lambda _, *rest: by_kernel(x, *rest), None, *others)


def _backward(by_kernel: Callable[..., Any], in_jax: Callable[..., Any], pull_back: Any, d_output: Any) -> Any:
    def as_array(cotangent: Any) -> Array:
        return (
            jnp.zeros(cotangent.shape, cotangent.dtype)
            if isinstance(cotangent, jax.custom_derivatives.SymbolicZero)
            else cotangent
        )

    return pull_back(jax.tree.map(as_array, d_output))


unless_input_gradient.defvjp(_forward, _backward, symbolic_zeros=True)


def noise(*shapes: tuple[int, ...]) -> list[Array]:
    """Returns seeded Gaussian noise of each shape, for a kernel's self-check."""
    generator = np.random.default_rng(0)
    return [jnp.asarray(generator.standard_normal(shape, "f")) for shape in shapes]


def with_gradients(function: Callable[..., Any], *arguments: Any) -> Any:
    """Returns the function's value, and its vector-Jacobian product with a fixed cotangent of distinct values."""
    output, pull_back = jax.vjp(function, *arguments)
    return output, pull_back(
        jax.tree.map(lambda leaf: jnp.cos(jnp.arange(leaf.size, dtype="f")).reshape(leaf.shape), output)
    )
