"""`Target`: the questions whose answers differ between classes and numbers.

Reading files needs it too, and should not wait for JAX. So the methods that use JAX import it when they are called.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from datasets_tfds.corpus import UNLABELLED as UNLABELLED

if TYPE_CHECKING:
    from jax import Array

Labels = Shaped[np.ndarray, " trial"]  # Indices of classes with `UNLABELLED` for none, or floats with NaN for none.
Groups = Int[np.ndarray, " trial"]
Outputs = Float[np.ndarray, "window output"]  # A column for each class, or one for the number.
Trained = Bool[np.ndarray, "fold unit"]
Scores = dict[str, Any]


def is_labelled(labels: Labels | pd.Series) -> Bool[np.ndarray, " trial"]:
    """Returns which trials have a label. -1 is a number like any other."""
    labels = np.asarray(labels)
    return ~np.isnan(labels) if labels.dtype.kind == "f" else labels != UNLABELLED


@dataclasses.dataclass(frozen=True)
class Target(abc.ABC):
    """What is predicted. A method gives `num_outputs` logits for each window, and for a number that is the number.

    Attributes:
        measure: The score that is tested, as `statistics` names it. It runs from `lowest` to 1. Of the `scores`
            that each subject gets, `column` is the one like it.
        titles: The scores in a report's tables, by key. `headline` has those of the console, with shorter titles.
        baselines: The trivial models that a run is scored beside, by their names in results. `plainest` is the name
            and the title of the one that the console shows.
        criteria: What can choose an epoch or a candidate, the default first.
        unused_keys: The config keys that have no effect on it.
        shortest_block: How many trials in a row must share a label, on average, for the label to belong to blocks.
    """

    num_outputs: int

    measure: ClassVar[str]
    column: ClassVar[str]
    lowest: ClassVar[int]
    scores: ClassVar[tuple[str, ...]]
    titles: ClassVar[Mapping[str, str]]
    headline: ClassVar[Mapping[str, str]]
    baselines: ClassVar[Mapping[str, str]]
    plainest: ClassVar[tuple[str, str]]
    criteria: ClassVar[tuple[str, ...]]
    loss_name: ClassVar[str]
    unused_keys: ClassVar[tuple[str, ...]]
    shortest_block: ClassVar[int]

    # The study's design and folds.

    @abc.abstractmethod
    def classes(self, labels: Labels) -> Groups:
        """Returns each trial's class, or `UNLABELLED`. All numbers count as one class."""

    @abc.abstractmethod
    def ties(self, labels: Labels) -> Groups:
        """Returns an index that is equal for equal labels, or `UNLABELLED`."""

    @abc.abstractmethod
    def strata(self, labels: Labels, groups: Groups) -> Groups:
        """Returns the classes by which folds are stratified. Numbers are the low or the high half of their group."""

    @abc.abstractmethod
    def columns(self, labels: Labels) -> Float[np.ndarray, "trial output"]:
        """Returns the labels as columns of a regression: one-hot classes, or the number."""

    @abc.abstractmethod
    def usual(self, labels: Labels, groups: Groups) -> Labels:
        """Returns, for each trial, the commonest class or the middle number of its group."""

    @abc.abstractmethod
    def exceptions(self, labels: Labels, groups: Groups) -> int:
        """Returns how many trials lack the usual label of their group."""

    @abc.abstractmethod
    def balanced(self, labels: Labels, strata: Groups, trained: Trained, orders: Sequence[np.ndarray]) -> Trained:
        """Returns which units each fold still trains on, so that what it holds out does not tilt its training labels.

        Args:
            labels, strata: Of each unit, such as a trial. Units are left out of the strata that a fold tests on.
            orders: For each fold, units in the order in which they are left out if several would do.
        """

    @abc.abstractmethod
    def renamed(self, labels: Labels, generator: np.random.Generator) -> Labels:
        """Returns one person's labels in the same pattern but with a random meaning, for a permutation test."""

    # Training.

    @abc.abstractmethod
    def scale(self, labels: Labels, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Returns what a network keeps of its training labels to scale them by. Classes need nothing."""

    @abc.abstractmethod
    def ideal(self, labels: "Array") -> "Array":
        """Returns the `columns` of a batch, on the device."""

    @abc.abstractmethod
    def loss(self, logits: "Array", ideal: "Array", smoothing: float) -> "Array":
        """Returns each window's training loss."""

    @abc.abstractmethod
    def validation_loss(self, logits: "Array", labels: "Array") -> "Array":
        """Returns each window's loss without smoothing."""

    @abc.abstractmethod
    def validation_score(
        self, measure: str, logits: "Array", labels: "Array", sets: "Array", units: "Array | None", vote: str
    ) -> "Array":
        """Returns one of the `criteria` for each set of labels. With `units`, windows first decide their trials."""

    @classmethod
    def criterion(cls, name: str | None) -> str:
        """Returns a value of `train.select_by` if it is one of the `criteria`, and otherwise the default."""
        return name if name in cls.criteria else cls.criteria[0]

    @abc.abstractmethod
    def guess(self, model: str, labels: Labels) -> Float[np.ndarray, " output"]:
        """Returns a trivial model's mean answer, given the label of each training window."""

    @abc.abstractmethod
    def guessed(self, model: str, labels: Labels, count: int, generator: np.random.Generator) -> Outputs:
        """Returns a trivial model's logits for this many windows."""

    # Predictions and scores.

    @abc.abstractmethod
    def answers(self, logits: Any, numpy: Any = np) -> Any:
        """Returns the probabilities, or the number. Several models' answers are averaged. `numpy` may be JAX's."""

    @abc.abstractmethod
    def averaged(self, logits: Float[np.ndarray, "model window output"], weights: np.ndarray) -> Outputs:
        """Returns the logits of the weighted mean of several models' answers."""

    @abc.abstractmethod
    def table(self, answers: Outputs) -> pd.DataFrame:
        """Returns the columns of a table of predictions, from `prediction` on."""

    @abc.abstractmethod
    def answers_in(self, predictions: pd.DataFrame) -> Outputs:
        """The inverse of `table`."""

    @abc.abstractmethod
    def by_trial(self, predictions: pd.DataFrame, keys: list[str], vote: str) -> pd.DataFrame:
        """Returns one row for each value of `keys`, as its windows decide by a value of `protocol.vote`."""

    @abc.abstractmethod
    def scored(self, predictions: pd.DataFrame, *, within_people: bool, guesses: Outputs | None = None) -> Scores:
        """Returns each subject's scores, their mean and SD, and the pooled ones. A baseline has each row's `guess`."""

    # Words.

    @abc.abstractmethod
    def worded(self, text: str) -> str:
        """Returns one of our sentences about classes as it applies to this target. Never give it a user's text."""

    @abc.abstractmethod
    def described(self, class_names: Sequence[str]) -> str:
        """Returns words such as "classes low, high"."""

    @property
    def title(self) -> str:
        """The `measure` at the start of a sentence."""
        return self.measure.replace("_", " ").capitalize()
