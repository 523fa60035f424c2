"""Symmetric positive definite (SPD) matrices, such as covariances: functions of them, and their batch norm."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.layers import Valid, at_least, count_valid, zero_padding

Matrices = Float[Array, "... row row"]
Elementwise = Callable[[Array], Array]

_SMALLEST = 1e-8  # Rounding can take a small eigenvalue below zero, where it has no root and no logarithm.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def of_eigenvalues(function: Elementwise, matrices: Matrices) -> Matrices:
    """Applies a function to the eigenvalues of symmetric matrices. The gradient assumes it is convex or concave."""
    values, vectors = _eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


@of_eigenvalues.defjvp
def _derivative(function: Elementwise, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """In the eigenbasis, each entry is scaled by the function's slope between two eigenvalues (Daleckii and Krein).

    Unlike the derivative of the eigenvectors, this stays finite where eigenvalues are equal.
    """
    values, vectors = _eigh(*primals)
    results, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
    rise, run, bend = (vector[..., :, None] - vector[..., None, :] for vector in (results, values, slopes))
    mean_slope = slopes[..., None, :] + bend / 2
    # Where the two slopes nearly agree, their mean is more exact than a quotient of two small differences.
    is_straight = jnp.abs(bend) <= jnp.finfo(values.dtype).eps ** (1 / 3) * jnp.abs(mean_slope)
    secants = jnp.where(is_straight, mean_slope, rise / jnp.where(is_straight, 1, run))
    change = vectors.mT @ (tangents[0] + tangents[0].mT) @ vectors * (secants / 2)
    return (vectors * results[..., None, :]) @ vectors.mT, vectors @ change @ vectors.mT


def _eigh(matrices: Matrices) -> tuple[Float[Array, "... row"], Matrices]:
    values, vectors = jax.lax.platform_dependent(
        matrices.reshape(-1, *matrices.shape[-2:]),
        # One at a time: jaxlib spreads a batch over XLA's threads and waits for it on one of them, which deadlocks
        # when there are as many concurrent calls as cores.
        cpu=lambda stack: jax.lax.map(jnp.linalg.eigh, stack),
        default=jnp.linalg.eigh,
    )
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def power(matrices: Matrices, exponent: float) -> Matrices:
    """Returns the matrix power."""
    return of_eigenvalues(lambda values: at_least(values, _SMALLEST) ** exponent, matrices)


def _logarithm_at(point: Matrices, matrices: Matrices) -> Matrices:
    """Returns the Riemannian logarithm of each matrix at `point`, transported to the identity's tangent space."""
    whitener = jnp.broadcast_to(power(point, -0.5), matrices.shape)
    return of_eigenvalues(lambda values: jnp.log(at_least(values, _SMALLEST)), whitener @ matrices @ whitener)


def _exponential_at(point: Matrices, tangent: Matrices) -> Matrices:
    """The inverse of `_logarithm_at`."""
    root = power(point, 0.5)
    return root @ of_eigenvalues(jnp.exp, tangent) @ root


class LogBatchNorm(nn.Module):
    """Batch norm of SPD matrices, and then their logarithm.

    The matrices are moved from their geometric mean to the identity, and their distances from it are scaled to the
    learned `std`. The scaling is a matrix power, which after the logarithm is a plain factor.
    """

    momentum: float = 0.1
    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, x: Float[Array, "batch row row"], *, train: bool, valid: Valid = None) -> Matrices:
        std = self.param("std", nn.initializers.ones, ())
        running_mean = self.variable("batch_stats", "mean", jnp.eye, x.shape[1])
        running_var = self.variable("batch_stats", "var", jnp.ones, ())
        mean, var = running_mean.value, running_var.value

        def average(values: Array) -> Array:
            return zero_padding(values, valid).sum(0) / count_valid(x, valid)

        if train:
            # One step of the iteration for the geometric mean, from the arithmetic one.
            guess = jax.lax.stop_gradient(average(x))
            tangents = _logarithm_at(guess, x)
            centre = average(tangents)
            mean, var = _exponential_at(guess, centre), average(jnp.square(tangents - centre[None]).sum((1, 2)))
            if not self.is_initializing():
                weight, last = self.update_weight(), running_mean.value
                running_mean.value = _exponential_at(last, weight * _logarithm_at(last, mean))
                around_running = var + jnp.square(centre - _logarithm_at(guess, running_mean.value)).sum()
                running_var.value += weight * (around_running - running_var.value)
        return _logarithm_at(mean, x) * std * jax.lax.rsqrt(var + self.epsilon)

    def update_weight(self) -> float:
        """Returns the weight of a batch in the running statistics."""
        return self.momentum
