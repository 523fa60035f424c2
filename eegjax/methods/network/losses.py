"""A network's loss: what the user's function is told about a batch, and how padding is kept out of the mean."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from eegjax.models.calling import Outputs


class Batch(NamedTuple):
    """What a loss or a metric knows of the windows.

    Attributes:
        target: Each window's class, from 0, or its number. A loss gets that in SDs from the training mean.
        person: Its person, from 0 to the study's `num_people`. `session` counts the sessions of all people.
        valid: False for the padding of a short batch, which repeats its real windows.
        progress: Goes from 0 in the first step of training to 1 in the last step of the last epoch.
    """

    target: Shaped[Array, " batch"]
    person: Int[Array, " batch"]
    session: Int[Array, " batch"]
    valid: Bool[Array, " batch"]
    progress: Float[Array, ""]


Loss = Callable[[Outputs, Batch], Any]  # It returns one value for each window, or one for the batch.


def mean_of(values: Any, valid: Bool[Array, " batch"], count: Array) -> Float[Array, ""]:
    """Returns a batch's loss: one number as it is, or the mean of the `count` real windows' values."""
    return values.sum(where=valid) / count if jnp.ndim(values) else values


@dataclasses.dataclass(frozen=True)
class MeanOfRealWindows:
    """For a loss that takes the mean over the whole batch: in a short batch, it is applied to each real window alone.

    Attributes:
        has_rows: Whether each leaf of the outputs has a row for each window.
    """

    loss: Loss
    has_rows: tuple[bool, ...]

    def __call__(self, outputs: Outputs, batch: Batch) -> Float[Array, ""]:
        return jnp.where(batch.valid.all(), self.loss(outputs, batch), self.window_by_window(outputs, batch))

    def window_by_window(self, outputs: Outputs, batch: Batch) -> Float[Array, ""]:
        """Returns the mean of the real windows' losses."""
        leaves, structure = jax.tree.flatten(outputs)

        def of_window(row: Array) -> Array:
            parts = [leaf[row][None] if rows else leaf for leaf, rows in zip(leaves, self.has_rows, strict=True)]
            alone = Batch._make([*(column[row][None] for column in batch[:3]), jnp.ones(1, bool), batch.progress])
            return self.loss(jax.tree.unflatten(structure, parts), alone)

        return jax.vmap(of_window)(jnp.arange(len(batch.valid))).mean(where=batch.valid)
