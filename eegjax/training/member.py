"""One model of a cohort: what it is given and what it returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt32

from eegjax.data.cache import digest
from eegjax.data.trials import Note
from eegjax.splits import Fold


@dataclasses.dataclass(frozen=True)
class Member:
    """A fold, and the settings that may differ between models that train side by side.

    Attributes:
        variant: What tells it apart from other members of its fold, such as its learning rate.
        start: What an earlier model learned, as in `Outcome.fitted`, to go on from in place of random weights.
    """

    fold: Fold
    seed: int
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    variant: str = ""
    start: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        """Unique within a run."""
        return f"{self.fold.name} ({self.variant})" if self.variant else self.fold.name

    @property
    def key_data(self) -> UInt32[np.ndarray, "2"]:
        """The source of all the member's randomness: its identity, and never its position in a cohort."""
        return np.frombuffer(bytes.fromhex(digest(self.seed, self.fold.name)), ">u4").astype(np.uint32)


class Snapshot(NamedTuple):
    """A member between two epochs: the leaves of its state by their paths, and its history as in `Outcome`."""

    state: dict[str, np.ndarray]
    history: dict[str, Float[np.ndarray, " epoch"]]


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
    def trained(self) -> bool:
        """Whether training left a model. Test data have no say in this."""
        return (self.best_epoch > 0 or not self.history) and bool(np.isfinite(self.validation_logits).all())

    @property
    def usable(self) -> bool:
        """Whether there are predictions to score."""
        return self.trained and bool(np.isfinite(self.test_logits).all())


def divergence_notes(members: Sequence[Member], outcomes: Sequence[Outcome]) -> list[Note]:
    """Returns a note that names each member that diverged."""
    notes = []
    for member, outcome in zip(members, outcomes, strict=True):
        if not outcome.usable:
            notes.append(Note("skipped", f"The model of {member.name} diverged. Its predictions are in no score."))
        elif outcome.diverged_epoch:
            message = f"The model of {member.name} diverged in epoch {outcome.diverged_epoch}."
            notes.append(Note("warning", f"{message} It counts as it was after epoch {outcome.best_epoch}."))
        elif not outcome.converged:
            notes.append(Note("warning", f"The solver of {member.name} stopped before it converged."))
    return notes
