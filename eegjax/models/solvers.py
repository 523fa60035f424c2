"""Solvers for linear models: logistic and ridge regression, an SVM and LDA. Windows of weight 0 are padding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from eegjax.models.base import OneHot

Vectors = Float[Array, "window feature"]
Classifier = dict[str, Array]
Solution = tuple[Classifier, Bool[Array, ""]]

_TOLERANCE, _MAX_ITERATIONS = 1e-6, 10_000
_NEVER = -1e6  # The logit of a class that was not trained on.


def logistic_regression(
    x: Vectors, targets: OneHot, weights: Float[Array, " window"], strength: float, *, centre: Classifier | None = None
) -> Solution:
    """Fits multinomial logistic regression by L-BFGS. Returns the classifier and whether it converged.

    Args:
        strength: scikit-learn's C, the inverse of the L2 penalty. The bias is not penalised.
        centre: A classifier to shrink towards, bias included, in place of zero. Its scale is fitted too, because it may
            be overconfident on new data.
    """
    count = jnp.maximum(weights.sum(), 1)

    def classifier(params: Classifier) -> Classifier:
        return params if centre is None else {key: params[key] + (1 + params["gain"]) * centre[key] for key in centre}

    def objective(params: Classifier) -> Array:
        fitted, penalized = classifier(params), params["weight"] if centre is None else params
        losses = optax.softmax_cross_entropy(x @ fitted["weight"].T + fitted["bias"][None], targets)
        return (losses @ weights + optax.tree.norm(penalized, squared=True) / (2 * strength)) / count

    params, converged = _minimize(objective, _zeros(x, targets) | ({} if centre is None else {"gain": jnp.zeros(())}))
    return classifier(params), converged


def support_vector_machine(x: Vectors, targets: OneHot, weights: Float[Array, " window"], strength: float) -> Solution:
    """Fits each class against the rest with the squared hinge loss. As in liblinear, the bias is penalised too."""

    def objective(params: Classifier) -> Array:
        margins = (2 * targets - 1) * (x @ params["weight"].T + params["bias"][None])
        losses = jnp.square(jax.nn.relu(1 - margins)).sum(1)
        penalty = optax.tree.norm(params, squared=True) / (2 * strength)
        return (losses @ weights + penalty) / jnp.maximum(weights.sum(), 1)

    return _minimize(objective, _zeros(x, targets))


def ridge_regression(
    x: Vectors, targets: Array, weights: Float[Array, " window"], strength: Any, *, centre: Classifier | None = None
) -> Solution:
    """Fits a number in closed form. Scaling it would change nothing, so the weights are in its own units.

    Args:
        strength: 1 / scikit-learn's alpha. The bias is not penalised.
        centre: A model whose weights to shrink towards, in place of zero.
    """
    start = jnp.zeros((1, x.shape[1])) if centre is None else centre["weight"]
    rest, shares, roots = targets - x @ start.T, weights[None] / weights.sum(), jnp.sqrt(weights)[:, None]
    rows, values = roots * (x - shares @ x), roots * (rest - shares @ rest)

    def solve(gram: Array, right: Array) -> Array:
        return jax.scipy.linalg.solve(gram + jnp.eye(len(gram)) / strength, right, assume_a="pos")

    change = solve(rows.T @ rows, rows.T @ values) if x.shape[1] < len(x) else rows.T @ solve(rows @ rows.T, values)
    return {"weight": start + change.T, "bias": (shares @ (rest - x @ change))[0]}, jnp.isfinite(change).all()


def shrunk_regression(
    x: Vectors, targets: Array, weights: Float[Array, " window"], shrinkage: float | None
) -> Solution:
    """Fits a number to standardised features whose covariance is shrunk as in `discriminant`."""
    count = weights.sum()
    share = _ledoit_wolf(x * (weights > 0)[:, None], count) if shrinkage is None else shrinkage
    return ridge_regression(x, targets, weights, jnp.maximum(1 - share, 1e-3) / (share * count))


def _zeros(x: Vectors, targets: OneHot) -> Classifier:
    return {"weight": jnp.zeros((targets.shape[1], x.shape[1])), "bias": jnp.zeros(targets.shape[1])}


def _minimize(objective: Callable[[Classifier], Array], start: Classifier) -> Solution:
    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(objective)

    def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = solver.update(grad, state, params, value=value, grad=grad, value_fn=objective)
        return optax.apply_updates(params, updates), state

    def steps_and_gradient(state: Any) -> tuple[Int[Array, ""], Array]:
        return optax.tree.get(state, "count"), optax.tree.norm(optax.tree.get(state, "grad"), "inf")

    def unfinished(carry: tuple[Any, Any]) -> Array:
        steps, gradient = steps_and_gradient(carry[1])
        return (steps == 0) | (steps < _MAX_ITERATIONS) & (gradient > _TOLERANCE)

    params, state = jax.lax.while_loop(unfinished, step, (start, solver.init(start)))
    return params, steps_and_gradient(state)[1] <= _TOLERANCE


def discriminant(x: Vectors, targets: OneHot, weights: Float[Array, " window"], shrinkage: float | None) -> Solution:
    """Fits shrinkage LDA. Returns the classifier and whether it converged.

    The weights set the class priors. Conjugate gradients avoid forming the features' covariance matrix.
    """
    valid = (weights > 0).astype(x.dtype)
    count, sizes = jnp.maximum(valid.sum(), 1), valid @ targets
    means = (targets * valid[:, None]).T @ x / jnp.maximum(sizes, 1)[:, None]
    residuals = (x - targets @ means) * valid[:, None]
    sd = jnp.sqrt(jnp.square(residuals).sum(0, keepdims=True) / count)
    sd = jnp.where(sd > 1e-6, sd, 1)
    residuals, means = residuals / sd, means / sd
    share = _ledoit_wolf(residuals, count) if shrinkage is None else shrinkage

    def times_covariance(rows: Array) -> Array:
        return (1 - share) * (rows @ residuals.T) @ residuals / count + share * rows

    weight, _ = jax.scipy.sparse.linalg.cg(times_covariance, means, tol=_TOLERANCE / 100, maxiter=_MAX_ITERATIONS)
    bias = jnp.where(sizes > 0, jnp.log(weights @ targets / weights.sum()) - (weight * means).sum(1) / 2, _NEVER)
    converged = jnp.linalg.norm(times_covariance(weight) - means) <= _TOLERANCE * jnp.linalg.norm(means)
    return {"weight": weight / sd, "bias": bias}, converged


def _ledoit_wolf(x: Vectors, count: Array) -> Array:
    """Returns Ledoit and Wolf's estimate of the best shrinkage for the covariance of `x`."""
    gram, lengths = x.T @ x if x.shape[1] < len(x) else x @ x.T, jnp.square(x).sum(1)
    squared_norm = jnp.square(gram).sum() / count**2
    variance = (jnp.square(lengths).sum() / count - squared_norm) / count
    distance = squared_norm - jnp.square(lengths.sum() / count) / x.shape[1]
    return jnp.where(distance > 1e-12, jnp.clip(variance / distance, 1e-3, 1), 1)
