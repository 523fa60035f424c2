"""Classes as a target."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float, Int

from eegjax.target.interface import UNLABELLED, Groups, Labels, Outputs, Scores, Target, Trained

if TYPE_CHECKING:
    from jax import Array

_NEVER = np.float32(-30)  # A finite logit, so that logits can be averaged.


@dataclasses.dataclass(frozen=True)
class Classes(Target):
    """A label is the index of a class."""

    measure: ClassVar[str] = "balanced_accuracy"
    column: ClassVar[str] = measure
    lowest: ClassVar[int] = 0
    scores: ClassVar[tuple[str, ...]] = (
        *("accuracy", "balanced_accuracy", "precision", "recall", "f1", "weighted_f1", "kappa", "matthews"),
        "roc_auc",
    )
    titles: ClassVar[Mapping[str, str]] = {
        "accuracy": "Accuracy",
        "balanced_accuracy": "Balanced accuracy",
        "weighted_f1": "Weighted F1",
        "kappa": "Kappa",
        "roc_auc": "AUC",
    }
    headline: ClassVar[Mapping[str, str]] = {
        "accuracy": "Accuracy",
        "balanced_accuracy": "Balanced acc.",
        "weighted_f1": "Weighted F1",
    }
    baselines: ClassVar[Mapping[str, str]] = {"majority": "majority", "random": "random"}
    plainest: ClassVar[tuple[str, str]] = ("majority", "commonest class")
    criteria: ClassVar[tuple[str, ...]] = ("balanced_accuracy", "accuracy", "weighted_f1", "loss")
    loss_name: ClassVar[str] = "cross-entropy"
    unused_keys: ClassVar[tuple[str, ...]] = ()
    shortest_block: ClassVar[int] = 1

    def classes(self, labels: Labels) -> Groups:
        return labels

    def ties(self, labels: Labels) -> Groups:
        return labels

    def strata(self, labels: Labels, groups: Groups) -> Groups:
        return labels

    def columns(self, labels: Labels) -> Float[np.ndarray, "trial class"]:
        return np.eye(self.num_outputs)[labels]

    def usual(self, labels: Labels, groups: Groups) -> Labels:
        return count_classes(labels, groups).argmax(1)[groups]

    def exceptions(self, labels: Labels, groups: Groups) -> int:
        counts = count_classes(labels, groups)
        return int(counts.sum() - counts.max(1).sum())

    def balanced(self, labels: Labels, strata: Groups, trained: Trained, orders: Sequence[np.ndarray]) -> Trained:
        """Each class keeps as many units as it has in the fold that has fewest."""
        cells = np.unique(strata * self.num_outputs + labels, return_inverse=True)[1]
        in_cell, in_stratum = (numbers[:, None] == np.arange(numbers.max() + 1) for numbers in (cells, strata))
        counts, tested_in = trained.astype(int) @ in_cell, ~trained @ in_stratum @ (in_stratum.T @ in_cell)
        trained = trained.copy()
        for kept, order, spare in zip(trained, orders, (counts - counts.min(0)) * tested_in, strict=True):
            for cell in np.flatnonzero(spare):
                kept[order[(kept & in_cell[:, cell])[order]][: spare[cell]]] = False
        return trained

    def renamed(self, labels: Labels, generator: np.random.Generator) -> Labels:
        classes, positions = np.unique(labels, return_inverse=True)
        return generator.permutation(classes)[positions]

    def scale(self, labels: Labels, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def ideal(self, labels: "Array") -> "Array":
        import jax

        return jax.nn.one_hot(labels, self.num_outputs)

    def loss(self, logits: "Array", ideal: "Array", smoothing: float) -> "Array":
        import optax

        return optax.softmax_cross_entropy(logits, optax.smooth_labels(ideal, smoothing))

    def validation_loss(self, logits: "Array", labels: "Array") -> "Array":
        import optax

        return optax.softmax_cross_entropy_with_integer_labels(logits, labels)

    def validation_score(
        self, measure: str, logits: "Array", labels: "Array", sets: "Array", units: "Array | None", vote: str
    ) -> "Array":
        import jax

        from eegjax import metrics

        if units is not None:
            votes = self.ideal(logits.argmax(1)) if vote == "majority" else logits
            logits = jax.ops.segment_sum(jax.numpy.where(units[:, None] >= 0, votes, 0), units, len(logits))

        def of_set(where: "Array") -> "Array":
            matrix = metrics.confusion_matrix(labels, logits.argmax(1), num_classes=self.num_outputs, where=where)
            return metrics.from_confusion(matrix)[measure]

        return jax.vmap(of_set)(sets)

    def guess(self, model: str, labels: Labels) -> Float[np.ndarray, " class"]:
        """`majority` always answers the commonest class, and `random` each class as often as it occurs."""
        counts = np.bincount(labels, minlength=self.num_outputs)
        return np.eye(len(counts))[counts.argmax()] if model == "majority" else counts / counts.sum()

    def guessed(self, model: str, labels: Labels, count: int, generator: np.random.Generator) -> Outputs:
        return np.where(generator.multinomial(1, self.guess(model, labels), count), 0, _NEVER)

    def answers(self, logits: Any, numpy: Any = np) -> Any:
        powers = numpy.exp(logits - logits.max(-1, keepdims=True))
        return powers / powers.sum(-1, keepdims=True)

    def averaged(self, logits: Float[np.ndarray, "model window class"], weights: np.ndarray) -> Outputs:
        return scipy.special.logsumexp(scipy.special.log_softmax(logits, axis=2), axis=0, b=weights[:, None, None])

    def table(self, answers: Outputs) -> pd.DataFrame:
        probabilities = {f"probability_{index}": column for index, column in enumerate(answers.T)}
        return pd.DataFrame({"prediction": answers.argmax(1), **probabilities})

    def answers_in(self, predictions: pd.DataFrame) -> Outputs:
        return predictions.filter(regex=r"^probability_\d+$").to_numpy()

    def by_trial(self, predictions: pd.DataFrame, keys: list[str], vote: str) -> pd.DataFrame:
        """A tied majority goes to the first class. Probabilities come from the mean logits under either rule."""
        # Log probabilities differ from logits by a constant per window, which neither argmax nor softmax sees.
        logits = pd.DataFrame(np.log(np.maximum(self.answers_in(predictions), np.finfo(float).tiny)))
        groups = [predictions[key].to_numpy() for key in keys]
        means = logits.groupby(groups, sort=False).mean()
        table = means.index.to_frame(index=False, name=keys).join(self.table(self.answers(means.to_numpy())))
        if vote == "majority":
            votes = pd.DataFrame(self.columns(predictions["prediction"].to_numpy()))
            table["prediction"] = votes.groupby(groups, sort=False).sum().to_numpy().argmax(1)
        return table

    def scored(self, predictions: pd.DataFrame, *, within_people: bool, guesses: Outputs | None = None) -> Scores:
        """A baseline's scores come from the expected confusion matrix, so they have no sampling noise."""
        from eegjax.target.class_scores import summarize

        if guesses is not None:
            return summarize(predictions, guesses, None, within_people=within_people)
        answers = self.columns(predictions["prediction"].to_numpy()).astype(int)
        return summarize(predictions, answers, self.answers_in(predictions), within_people=within_people)

    def worded(self, text: str) -> str:
        return text

    def described(self, class_names: Sequence[str]) -> str:
        return f"classes {', '.join(class_names)}"


def count_classes(labels: Labels, groups: Groups) -> Int[np.ndarray, "group class"]:
    """Returns how many trials of each class each group has."""
    counts, known = np.zeros((groups.max() + 1, max(labels.max(), 0) + 1), int), labels != UNLABELLED
    np.add.at(counts, (groups[known], labels[known]), 1)
    return counts
