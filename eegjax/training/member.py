"""One model of a cohort: what it is given, and what it is after training."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float, UInt32

from eegjax.data.cache import digest
from eegjax.data.trials import Note
from eegjax.splits import Fold

# All that is needed to predict: a network's `variables`, and for one that has epochs its channels' `mean` and `std`.
Learned = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Member:
    """A fold, and the settings that may differ between models that train side by side.

    Attributes:
        variant: What tells it apart from other members of its fold, such as its learning rate.
        start: What an earlier model learned, to go on from in place of random weights. A layer or a scaling
            that it lacks is made as without it.
    """

    fold: Fold
    seed: int
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    variant: str = ""
    start: Learned | None = None

    @property
    def name(self) -> str:
        """Unique within a run."""
        return f"{self.fold.name} ({self.variant})" if self.variant else self.fold.name

    @property
    def key_data(self) -> UInt32[np.ndarray, "2"]:
        """The source of all the member's randomness: its identity, and never its position in a cohort."""
        return np.frombuffer(bytes.fromhex(digest(self.seed, self.fold.name)), ">u4").astype(np.uint32)


@dataclasses.dataclass(frozen=True)
class Fitted:
    """A trained member. Logits follow the order of `Windowing.cut`, and come from the best epoch.

    Attributes:
        history: `train_loss`, `validation_loss` and `validation_score`, per epoch.
        best_epoch: Counted from 1. It is 0 for a model without epochs.
        diverged_epoch: The first epoch with a loss or a weight that is not finite; 0 if there was none.
        converged: False if a linear model's solver stopped before its tolerance.
        shares: For a stacked model, the weight of each kind of features.
        kernel: Whether a C++ kernel ran its last epochs.
        notes: What the user should know about how it was fed.
    """

    name: str
    validation_logits: Float[np.ndarray, "window class"]
    test_logits: Float[np.ndarray, "window class"]
    learned: Learned = dataclasses.field(default_factory=dict)
    history: dict[str, Float[np.ndarray, " epoch"]] = dataclasses.field(default_factory=dict)
    best_epoch: int = 0
    diverged_epoch: int = 0
    converged: bool = True
    notes: Sequence[Note] = ()
    shares: dict[str, float] = dataclasses.field(default_factory=dict)
    kernel: bool = False

    @classmethod
    def of(
        cls,
        member: Member,
        validation_logits: np.ndarray,
        test_logits: np.ndarray,
        fields: dict[str, Any],
        *,
        kernel: bool,
    ) -> Self:
        """Returns the member from its logits, its history, and what its learner's `best` gives."""
        diverged, best = np.isnan(fields["history"].get("train_loss", [])), int(fields.get("best_epoch", 0))
        # If no epoch was finite, the initial weights must not pass for a result.
        factor = np.float32(np.nan if diverged.size and not best else 1)
        first = int(diverged.argmax()) + 1 if diverged.any() else 0
        logits, converged = (validation_logits * factor, test_logits * factor), bool(fields.get("converged", True))
        return cls(member.name, *logits, fields["learned"], fields["history"], best, first, converged, kernel=kernel)

    @property
    def trained(self) -> bool:
        """Whether training left a model. Test data have no say in this."""
        return (self.best_epoch > 0 or not self.history) and bool(np.isfinite(self.validation_logits).all())

    @property
    def usable(self) -> bool:
        """Whether there are predictions to score."""
        return self.trained and bool(np.isfinite(self.test_logits).all())

    def all_notes(self) -> list[Note]:
        """Returns its notes, with one that names it if it diverged or did not converge."""
        if not self.usable:
            return [
                *self.notes,
                Note("skipped", f"The model of {self.name} diverged. Its predictions are in no score."),
            ]
        if self.diverged_epoch:
            message = f"The model of {self.name} diverged in epoch {self.diverged_epoch}."
            return [*self.notes, Note("warning", f"{message} It counts as it was after epoch {self.best_epoch}.")]
        stopped = Note("warning", f"The solver of {self.name} stopped before it converged.")
        return [*self.notes, *[stopped] * (not self.converged)]
