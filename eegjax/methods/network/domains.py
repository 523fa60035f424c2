"""How far apart the embeddings of two groups of windows are: by a kernel, or by what an adversary can tell."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from eegjax.models.layers import uniform_within

Embeddings = Float[Array, "pair 2 feature"]  # In each pair, a labelled window and then one of the new person.
Adversary = dict[str, Any]  # Its weights, and the state of its optimiser.

_BANDWIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)  # Times the batch's mean squared distance.
_HIDDEN = 64
_ADAM = optax.adam(1e-3)


def ramp(progress: Float[Array, ""]) -> Float[Array, ""]:
    """Returns Ganin et al.'s schedule from 0 to 1. Early embeddings say nothing yet, so matching them is noise."""
    return jnp.tanh(5 * progress)


def discrepancy(embeddings: Embeddings, valid: Bool[Array, " pair"]) -> Float[Array, ""]:
    """Returns the squared maximum mean discrepancy under a sum of Gaussian kernels, estimated without bias.

    The bandwidths follow the embeddings' spread, also in the gradient, so shrinking them all gains nothing.
    """
    x, real = embeddings.reshape(2 * len(valid), -1), valid.repeat(2)
    x = x - x.mean(0, where=real[:, None], keepdims=True)  # The expansion below loses less to rounding then.
    squares, pair = jnp.square(x).sum(1), jnp.arange(len(x)) // 2
    counted = real[:, None] & real[None] & (pair[:, None] != pair[None])
    distances = jnp.where(counted, squares[:, None] + squares[None] - 2 * x @ x.T, 0)
    pairs = jnp.maximum(counted.sum() / 4, 1)
    spread = distances.sum() / (4 * pairs) + 1e-12
    kernel = jnp.stack([jnp.exp(-distances / (factor * spread)) for factor in _BANDWIDTHS]).sum(0)
    signs = jnp.tile(jnp.array([1.0, -1.0]), len(valid))
    return (signs[:, None] * kernel * signs[None]).sum(where=counted) / pairs


def new_adversary(key: Array, features: int) -> Adversary:
    """Returns an untrained network with one hidden layer, which is to tell the two groups apart."""
    first, second = jax.random.split(key)
    weights = {
        "hidden": uniform_within(features**-0.5)(first, (features, _HIDDEN)),
        "hidden_bias": jnp.zeros(_HIDDEN),
        "output": uniform_within(_HIDDEN**-0.5)(second, (_HIDDEN,)),
        "output_bias": jnp.zeros(()),
    }
    return {"weights": weights, "optimizer": _ADAM.init(weights)}


def contest(
    adversary: Adversary, embeddings: Embeddings, valid: Bool[Array, " pair"]
) -> tuple[Float[Array, ""], Adversary]:
    """Returns the negative of the adversary's loss, and the adversary after a step that lowers that loss.

    For a network that descends the first, this is gradient reversal.
    """
    weights = jax.lax.stop_gradient(adversary["weights"])
    gradients = jax.grad(_mistakes)(weights, jax.lax.stop_gradient(embeddings), valid)
    updates, optimizer = _ADAM.update(gradients, adversary["optimizer"])
    improved = {"weights": optax.apply_updates(weights, updates), "optimizer": optimizer}
    return -_mistakes(weights, embeddings, valid), improved


def _mistakes(weights: dict[str, Array], embeddings: Embeddings, valid: Bool[Array, " pair"]) -> Float[Array, ""]:
    hidden = jax.nn.relu(embeddings @ weights["hidden"] + weights["hidden_bias"][None, None])
    logits = hidden @ weights["output"] + weights["output_bias"]
    losses = optax.sigmoid_binary_cross_entropy(logits, jnp.array([[0.0, 1.0]])).mean(1)
    return losses.sum(where=valid) / jnp.maximum(valid.sum(), 1)
