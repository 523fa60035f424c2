"""One model of a cohort: what it is given and what it returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, UInt32

from eegjax.data.cache import digest
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.splits import Fold


@dataclasses.dataclass(frozen=True)
class Member:
    """A fold, and the settings that may differ between models that train side by side."""

    fold: Fold
    seed: int
    learning_rate: float = 1e-3
    weight_decay: float = 0.0

    @property
    def key_data(self) -> UInt32[np.ndarray, "2"]:
        """The source of all the member's randomness: its identity, and never its position in a cohort."""
        return np.frombuffer(bytes.fromhex(digest(self.seed, self.fold.name)), ">u4").astype(np.uint32)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A trained member. Logits follow the order of `Windowing.cut`, and come from the best epoch.

    Attributes:
        fitted: Everything that was learned, as nested dictionaries of arrays.
        history: `train_loss`, `validation_loss` and `validation_score`, per epoch.
        best_epoch: Counted from 1. It is 0 for a model without epochs.
        diverged_epoch: The first epoch with a loss or a weight that is not finite; 0 if there was none.
        converged: False if a convex model's solver stopped before its tolerance.
    """

    validation_logits: Float[np.ndarray, "window class"]
    test_logits: Float[np.ndarray, "window class"]
    fitted: dict[str, Any] = dataclasses.field(default_factory=dict)
    history: dict[str, Float[np.ndarray, " epoch"]] = dataclasses.field(default_factory=dict)
    best_epoch: int = 0
    diverged_epoch: int = 0
    converged: bool = True

    @property
    def usable(self) -> bool:
        """Whether there are predictions to score."""
        return bool(np.isfinite(self.test_logits).all())


def divergence_notes(folds: Sequence[Fold], outcomes: Sequence[Outcome]) -> list[Note]:
    """Returns a note that names each fold whose model diverged.

    Raises:
        UserError: If no fold is left to score.
    """
    if not any(outcome.usable for outcome in outcomes):
        raise UserError("Every model diverged, so there is nothing to score. Lower train.learning_rate.")
    notes = []
    for fold, outcome in zip(folds, outcomes, strict=True):
        if not outcome.usable:
            notes.append(Note("skipped", f"The model of {fold.name} diverged. Its test windows are in no score."))
        elif outcome.diverged_epoch:
            message = f"The model of {fold.name} diverged in epoch {outcome.diverged_epoch}."
            notes.append(Note("warning", f"{message} It was tested as it was after epoch {outcome.best_epoch}."))
        elif not outcome.converged:
            notes.append(Note("warning", f"The solver of {fold.name} stopped before it converged."))
    return notes
