"""The score by which a member chooses its epoch, and a fold its candidate, on validation data."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from eegjax import metrics
from eegjax.data.trials import Trials
from eegjax.data.windows import Windows
from eegjax.splits import Fold, of_unseen_people

LEVELS = ("window", "trial")
VOTES = ("mean_logits", "majority")


class Targets(NamedTuple):
    """The labels of the validation windows, with padding. A unit is what gets scored: a window or a trial.

    Attributes:
        units: The unit that each window belongs to; -1 for padding.
        sets: The units of people who are trained on, and those of people who are not.
    """

    units: Int[Array, " window"]
    labels: Int[Array, " unit"]
    sets: Bool[Array, "2 unit"]


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A measure per window, or per trial after a vote."""

    measure: str = "accuracy"
    level: str = "window"
    vote: str = "mean_logits"

    def targets(self, trials: Trials, fold: Fold, windows: Windows, *, size: int) -> Targets:
        """Returns the targets of a fold's validation windows, padded to `size`."""
        rows, units = windows.rows, np.arange(len(windows))
        if self.level == "trial":
            rows, units = np.unique(rows, return_inverse=True)
        unseen, spare = of_unseen_people(trials.table, fold, rows), size - len(rows)
        units = np.pad(units, (0, size - len(units)), constant_values=-1).astype(np.int32)
        labels = np.pad(fold.labels_in(trials.table)[rows], (0, spare)).astype(np.int32)
        return Targets._make([units, labels, np.pad([~unseen, unseen], [(0, 0), (0, spare)])])

    def score(
        self, logits: Float[Array, "window class"], targets: Targets
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Returns the score, where higher is better, and the mean cross-entropy of the windows.

        Where validation has both sets, the score is their mean, as in the EEG-Music challenge.
        """
        valid, classes = targets.units >= 0, logits.shape[1]
        loss = optax.softmax_cross_entropy_with_integer_labels(logits, targets.labels[targets.units]).mean(where=valid)
        if self.measure == "loss":
            return -loss, loss
        if self.level == "trial":
            votes = jax.nn.one_hot(logits.argmax(1), classes) if self.vote == "majority" else logits
            logits = jax.ops.segment_sum(jnp.where(valid[:, None], votes, 0), targets.units, len(logits))

        def of_set(where: Array) -> Array:
            matrix = metrics.confusion_matrix(targets.labels, logits.argmax(1), num_classes=classes, where=where)
            return metrics.from_confusion(matrix)[self.measure]

        return jax.vmap(of_set)(targets.sets).mean(where=targets.sets.any(1)), loss
