"""A number as a target: a rating, an age, an index."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from eegjax.target.interface import UNLABELLED, Groups, Labels, Outputs, Scores, Target, Trained, is_labelled

if TYPE_CHECKING:
    from jax import Array

SCALE = "target_scale"  # Among what a network has learned: the mean and the SD of its training labels.

_SAME = 0.1  # In SDs of all labels. An age that grows a little from session to session is still the person's.
_WORDS = {
    "come class by class, or nearly so": "have ratings that follow their order",
    "makes its class rarer in training": "moves the training mean away from its rating",
    "is rarer in its training data": "moves its training mean the other way",
    "tell the classes apart": "predict the ratings",
    "told apart": "predicted",
    "classify": "predict",
    "classes": "ratings",
    "class": "rating",
}


@dataclasses.dataclass(frozen=True)
class Numbers(Target):
    """A label is a number, in the user's own units."""

    num_outputs: int = 1

    measure: ClassVar[str] = "correlation"
    column: ClassVar[str] = "pearson"
    lowest: ClassVar[int] = -1
    titles: ClassVar[Mapping[str, str]] = {
        "mean_absolute_error": "MAE",
        "mean_squared_error": "MSE",
        "r2": "R squared",
        "pearson": "Pearson r",
        "spearman": "Spearman rho",
        "concordance": "Concordance",
    }
    scores: ClassVar[tuple[str, ...]] = tuple(titles)
    headline: ClassVar[Mapping[str, str]] = {
        "mean_absolute_error": "Mean abs. error",
        "pearson": "Pearson r",
        "r2": "R squared",
    }
    baselines: ClassVar[Mapping[str, str]] = {"mean": "majority"}
    plainest: ClassVar[tuple[str, str]] = ("mean", "training mean")
    criteria: ClassVar[tuple[str, ...]] = ("loss", "pearson", "spearman", "concordance")
    loss_name: ClassVar[str] = "squared error"
    unused_keys: ClassVar[tuple[str, ...]] = ("train.label_smoothing", "train.balance_classes")
    shortest_block: ClassVar[int] = 2

    def classes(self, labels: Labels) -> Groups:
        return np.where(is_labelled(labels), 0, UNLABELLED)

    def ties(self, labels: Labels) -> Groups:
        return pd.factorize(labels)[0]

    def strata(self, labels: Labels, groups: Groups) -> Groups:
        of_groups = pd.Series(labels).groupby(groups)
        is_high = of_groups.rank() > (of_groups.transform("count") + 1) / 2
        return np.where(is_labelled(labels), is_high, UNLABELLED)

    def columns(self, labels: Labels) -> Float[np.ndarray, "trial 1"]:
        return np.nan_to_num(labels)[:, None]

    def usual(self, labels: Labels, groups: Groups) -> Labels:
        return pd.Series(labels).groupby(groups).transform("quantile", interpolation="lower").to_numpy()

    def exceptions(self, labels: Labels, groups: Groups) -> int:
        return int((np.abs(labels - self.usual(labels, groups)) > _SAME * np.nanstd(labels)).sum())

    def balanced(self, labels: Labels, strata: Groups, trained: Trained, orders: Sequence[np.ndarray]) -> Trained:
        """A fold also leaves out the unit that best mirrors what it holds out, which restores the training mean."""
        kept = trained.copy()
        for inside in strata == np.unique(strata)[:, None]:
            deviations = (labels - labels[inside].mean()) * inside
            held, tilt = ~trained @ deviations, 0.0
            folds = np.flatnonzero((~trained & inside).any(1) & ((trained & inside).sum(1) > 2))
            # No mirror is exact. `tilt` adds up how far the training means still go against the tested labels. It is
            # kept near 0 but never below, where the mean alone would earn a score. Extremes have the worst mirrors,
            # so they come first and the others make up for them.
            for fold in folds[np.argsort(-np.abs(held[folds]), kind="stable")]:
                units = orders[fold][(trained[fold] & inside)[orders[fold]]]
                tilts = (held[fold] + deviations[units]) * held[fold]
                choice = _closest_below_or_above(tilts, at_least=-tilt)
                kept[fold, units[choice]], tilt = False, tilt + tilts[choice]
        return kept

    def renamed(self, labels: Labels, generator: np.random.Generator) -> Labels:
        return 2 * labels.mean() - labels if generator.integers(2) else labels

    def scale(self, labels: Labels, weights: np.ndarray) -> dict[str, np.ndarray]:
        mean = np.average(labels, weights=weights)
        sd = np.sqrt(np.average(np.square(labels - mean), weights=weights)) if np.ptp(labels) else 0
        return {SCALE: np.array([mean, sd], np.float32)}

    def ideal(self, labels: "Array") -> "Array":
        return labels[:, None]

    def loss(self, logits: "Array", ideal: "Array", smoothing: float) -> "Array":
        return self.validation_loss(logits, ideal[:, 0])

    def validation_loss(self, logits: "Array", labels: "Array") -> "Array":
        return (logits[:, 0] - labels) ** 2

    def validation_score(
        self, measure: str, logits: "Array", labels: "Array", sets: "Array", units: "Array | None", vote: str
    ) -> "Array":
        """A trial's prediction is the mean of its windows under either vote."""
        import jax

        from eegjax import metrics

        predictions = logits[:, 0]
        if units is not None:
            sums, counts = (jax.ops.segment_sum(values, units, len(logits)) for values in (predictions, units * 0 + 1))
            predictions = sums / counts.clip(1)
        return jax.vmap(lambda where: getattr(metrics, measure)(labels, predictions, where=where))(sets)

    def guess(self, model: str, labels: Labels) -> Float[np.ndarray, "1"]:
        return labels.mean(keepdims=True)

    def guessed(self, model: str, labels: Labels, count: int, generator: np.random.Generator) -> Outputs:
        """`majority` answers the mean, and `random` any one of the labels."""
        return generator.choice(self.guess(model, labels) if model == "majority" else labels, (count, 1))

    def answers(self, logits: Any, numpy: Any = np) -> Any:
        return logits

    def averaged(self, logits: Float[np.ndarray, "model window 1"], weights: np.ndarray) -> Outputs:
        return np.tensordot(weights, logits, 1)

    def table(self, answers: Outputs) -> pd.DataFrame:
        return pd.DataFrame({"prediction": answers[:, 0]})

    def answers_in(self, predictions: pd.DataFrame) -> Outputs:
        return predictions[["prediction"]].to_numpy(float)

    def by_trial(self, predictions: pd.DataFrame, keys: list[str], vote: str) -> pd.DataFrame:
        """The majority's number is the median."""
        of_trials = predictions.groupby(keys, sort=False, dropna=False, as_index=False)[["prediction"]]
        return of_trials.median() if vote == "majority" else of_trials.mean()

    def scored(self, predictions: pd.DataFrame, *, within_people: bool, guesses: Outputs | None = None) -> Scores:
        from eegjax.target.number_scores import summarize

        predictions = predictions if guesses is None else predictions.assign(prediction=guesses[:, 0])
        return summarize(predictions, within_people=within_people)

    def worded(self, text: str) -> str:
        return re.sub(rf"\b({'|'.join(_WORDS)})\b", lambda match: _WORDS[match[0]], text)

    def described(self, class_names: Sequence[str]) -> str:
        return "regression"


def scaled(labels: Labels, learned: Mapping[str, Any]) -> Labels:
    """Returns labels as a network is trained on them: classes as they are, and numbers in SDs from the mean."""
    if SCALE not in learned:
        return labels
    mean, sd = learned[SCALE].tolist()
    return ((labels - mean) / (sd or 1)).astype(np.float32)


def unscaled(logits: Any, learned: Mapping[str, Any]) -> Any:
    """Returns a network's logits in the labels' own units."""
    return logits * learned[SCALE][1] + learned[SCALE][0] if SCALE in learned else logits


def _closest_below_or_above(values: np.ndarray, *, at_least: float) -> int:
    """Returns the place of the largest negative value if it is not too low, or else of the smallest other value."""
    below, above = np.where(values < 0, values, -np.inf), np.where(values >= 0, values, np.inf)
    return int(below.argmax() if below.max() >= at_least or np.isinf(above.min()) else above.argmin())
