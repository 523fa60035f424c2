"""The score by which a member chooses its epoch, and a fold its candidate, on validation data."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from eegjax.data.trials import Trials
from eegjax.data.windows import Windows
from eegjax.splits import Fold, of_unseen_people
from eegjax.target import Labels, target_for

LEVELS = ("window", "trial")
VOTES = ("mean_logits", "majority")


class Targets(NamedTuple):
    """The labels of the validation windows, with padding. A unit is what gets scored: a window or a trial.

    Attributes:
        units: The unit that each window belongs to; -1 for padding.
        sets: The units of people who are trained on, and those of people who are not.
    """

    units: Int[Array, " window"]
    labels: Shaped[Array, " unit"]
    sets: Bool[Array, "2 unit"]


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A measure per window, or per trial after a vote."""

    measure: str = "accuracy"
    level: str = "window"
    vote: str = "mean_logits"

    def targets(self, trials: Trials, fold: Fold, windows: Windows, labels: Labels, *, size: int) -> Targets:
        """Returns the targets of a fold's validation windows, padded to `size`, given each trial's label."""
        rows, units = windows.rows, np.arange(len(windows))
        if self.level == "trial":
            rows, units = np.unique(rows, return_inverse=True)
        unseen, spare = of_unseen_people(trials.table, fold, rows), size - len(rows)
        units = np.pad(units, (0, size - len(units)), constant_values=-1).astype(np.int32)
        labels = np.pad(labels[rows], (0, spare)).astype(f"{labels.dtype.kind}4")
        return Targets._make([units, labels, np.pad([~unseen, unseen], [(0, 0), (0, spare)])])

    def score(
        self, logits: Float[Array, "window class"], targets: Targets
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Returns the score, where higher is better, and the mean loss of the windows.

        Where validation has both sets, the score is their mean, as in the EEG-Music challenge.
        """
        target, (units, labels, sets) = target_for(logits.shape[1]), targets
        loss = target.validation_loss(logits, labels[units]).mean(where=units >= 0)
        if (measure := target.criterion(self.measure)) == "loss":
            return -loss, loss
        scores = target.validation_score(
            measure, logits, labels, sets, units if self.level == "trial" else None, self.vote
        )
        return scores.mean(where=sets.any(1)), loss
