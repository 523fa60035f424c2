"""The score by which a member chooses on its validation data."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from eegjax import metrics

CRITERIA = ("accuracy", "balanced_accuracy", "weighted_f1", "loss")


class Targets(NamedTuple):
    """The truth about a padded list of validation windows."""

    labels: Int[Array, " window"]
    valid: Bool[Array, " window"]


def validation_score(
    logits: Float[Array, "window class"], targets: Targets, *, select_by: str
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Returns the score, where higher is better, and the mean cross-entropy."""
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, targets.labels).mean(where=targets.valid)
    if select_by == "loss":
        return -loss, loss
    matrix = metrics.confusion_matrix(
        targets.labels, jnp.argmax(logits, -1), num_classes=logits.shape[-1], where=targets.valid
    )
    return metrics.from_confusion(matrix)[select_by], loss
