"""`Method`: the boundary between the toolkit, which owns the data, folds and verdict, and whatever learns."""

import abc
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, UInt32

from eegjax.data.cache import digest
from eegjax.data.exposure import Exposure
from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.splits import Design, Fold
from eegjax.splits.audit import Audit

if TYPE_CHECKING:
    from eegjax.methods.store import Store

Learned = dict[str, Any]  # Nested arrays: all that `predict` needs, and all that a saved model keeps.
Logits = Float[np.ndarray, "window class"]


@dataclasses.dataclass(frozen=True)
class Study:
    """The data that a method is given: preprocessed trials, how they are cut, their design, and where they are from."""

    trials: Trials
    windowing: Windowing
    design: Design
    source: str = ""

    @classmethod
    def of(cls, trials: Trials, windowing: Windowing) -> Self:
        """Returns the study of trials of which nothing is held out."""
        return cls(trials, windowing, Design.of(trials.table))

    @functools.cached_property
    def audit(self) -> Audit:
        return Audit(self.trials.table, self.design, self.source)


@dataclasses.dataclass(frozen=True)
class Member:
    """One model to fit. The members of one call of `Method.fit` are a cohort.

    Attributes:
        hyperparameters: Numbers that replace the method's settings of the same names for this member.
        variant: What tells it apart from other members of its fold.
        start: Initial weights. A layer or a scaling that they lack is initialised as usual.
    """

    fold: Fold
    seed: int
    hyperparameters: Mapping[str, float] = dataclasses.field(default_factory=dict)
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
    """A fitted member. Its logits follow the order of `Windowing.cut`, and are NaN if training left no model.

    Attributes:
        learned: What `predict` takes. A member that leaves it empty is not saved.
        history: `train_loss`, `validation_loss` and `validation_score`, per epoch.
        best_epoch: Counted from 1, like `diverged_epoch`, the first that was not finite. Each is 0 if there is none.
        converged: False if a solver stopped before its tolerance.
        details: Further numbers for the member's entry in `results.json`.
        parts: If it is an average of other members: each one's weight and result, by its index in `Method.models`.
    """

    name: str
    validation_logits: Logits
    test_logits: Logits
    learned: Learned = dataclasses.field(default_factory=dict)
    history: dict[str, Float[np.ndarray, " epoch"]] = dataclasses.field(default_factory=dict)
    best_epoch: int = 0
    diverged_epoch: int = 0
    converged: bool = True
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: Sequence[Note] = ()
    parts: Mapping[int, tuple[float, "Fitted"]] | None = None

    @property
    def trained(self) -> bool:
        """Whether training left a model. Test data have no say in this."""
        has_model = self.best_epoch > 0 or not self.history if self.parts is None else bool(self.parts)
        return has_model and bool(np.isfinite(self.validation_logits).all())

    @property
    def usable(self) -> bool:
        """Whether there are predictions to score."""
        return self.trained and bool(np.isfinite(self.test_logits).all())

    @property
    def models(self) -> Mapping[int, tuple[float, "Fitted"]]:
        """As `parts`, also for a single model."""
        return self.parts or ({0: (1.0, self)} if self.trained else {})

    def record(self) -> dict[str, Any]:
        """Returns its fold's entry in `results.json`."""
        models = [
            {"member": model.name, "candidate": index, "weight": weight, "best_epoch": model.best_epoch or None}
            | {"diverged_epoch": model.diverged_epoch or None, "kernel": False, **model.details}
            for index, (weight, model) in self.models.items()
        ]
        details = {} if self.parts is None else self.details
        return {"name": self.name, "scored": self.usable, "models": models, **details}

    def all_notes(self) -> list[Note]:
        """Returns its notes, with one that names it if it diverged or did not converge."""
        if self.parts is not None or (self.usable and self.converged and not self.diverged_epoch):
            return list(self.notes)
        if not self.usable:
            problem = f"The model of {self.name} diverged. Its predictions are in no score."
        elif self.diverged_epoch:
            problem = f"The model of {self.name} diverged in epoch {self.diverged_epoch}."
            problem += f" It counts as it was after epoch {self.best_epoch}."
        else:
            problem = f"The solver of {self.name} stopped before it converged."
        return [*self.notes, Note("warning" if self.usable else "skipped", problem)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """A way to learn from a fold. Its dataclass fields are its settings, which a config fills in by their names.

    Attributes:
        name: The value of `model.name` that it was made for, with `options` from `model.options`.
        validates: Whether folds set validation trials aside for it.
        learns: False if its members leave `Fitted.learned` empty, so that it needs no checkpoints.
    """

    name: str = dataclasses.field(default="", compare=False)
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False)

    has_epochs: ClassVar[bool] = False
    validates: ClassVar[bool] = False
    learns: ClassVar[bool] = True

    @abc.abstractmethod
    def fit(self, study: Study, members: Sequence[Member], store: "Store") -> Iterator[Fitted]:
        """Yields the members in any order, but may skip those that the store holds. Call it through `store.fit`."""

    def predict(self, learned: Learned, x: np.ndarray, reference: np.ndarray | None = None) -> Logits:
        """Returns the logits of windows. A method that adapts does so to `reference`, windows of their session."""
        raise NotImplementedError(f"{type(self).__name__} needs a `predict`, unless it leaves `Fitted.learned` empty.")

    def embed(self, learned: Learned, x: np.ndarray) -> Float[np.ndarray, "window feature"]:
        """Returns what enters the last layer for each window."""
        raise UserError(f"Model {self.name!r} has no layers, so it has no embeddings. Use predict_proba.")

    def reads(self, study: Study, fold: Fold) -> Exposure:
        """Returns all that `fit` reads for a fold, besides each test window to classify it. The audit checks that."""
        return Exposure(labelled=fold.labelled)

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        """Returns the method for these data, and notes on that. It refuses what it cannot do, before training."""
        return self, []

    def count_parameters(self, study: Study) -> int | None:
        """Returns how many numbers one model learns, or None if that is not known."""
        return None

    def described(self) -> dict[str, Any]:
        """Returns what `results.json` and a saved model record of it, besides its name and options."""
        return {}

    def fingerprint(self) -> dict[str, Any]:
        """Returns digests of the user's code and values in a prepared method, which no config shows."""
        return {}

    def cohorts(self, study: Study, members: Sequence[Member]) -> Iterator[tuple["Method", Sequence[Member]]]:
        """Yields the calls of `fit` that these members take, pretraining included: a method, and its cohort."""
        yield self, members

    def layers(self) -> list["Method"]:
        """Returns itself and the methods that it wraps, from the outside in and candidate by candidate."""
        return [self]

    def models(self) -> list["Method"]:
        """Returns the innermost method of each candidate."""
        return [method for method in self.layers() if len(method.layers()) == 1]

    def channels(self, ch_names: tuple[str, ...]) -> tuple[str, ...]:
        """Returns the channels that `predict` takes, in its order."""
        return ch_names

    def with_inputs(self, x: np.ndarray) -> tuple[Self, np.ndarray]:
        """Returns an equivalent method and input for `predict`, after any work that several models can share."""
        return self, x


@dataclasses.dataclass(frozen=True)
class Wrapper(Method):
    """A method that changes how another is fitted. What it does not override is left to that one."""

    method: Method

    def predict(self, learned: Learned, x: np.ndarray, reference: np.ndarray | None = None) -> Logits:
        return self.method.predict(learned, x, reference)

    def embed(self, learned: Learned, x: np.ndarray) -> np.ndarray:
        return self.method.embed(learned, x)

    def reads(self, study: Study, fold: Fold) -> Exposure:
        return self.method.reads(study, fold)

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        method, notes = self.method.prepare(study, folds)
        return dataclasses.replace(self, method=method), notes

    def layers(self) -> list[Method]:
        return [self, *self.method.layers()]

    def with_inputs(self, x: np.ndarray) -> tuple[Self, np.ndarray]:
        method, x = self.method.with_inputs(x)
        return dataclasses.replace(self, method=method), x
