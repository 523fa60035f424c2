"""A score's confidence interval and p value, both from one t statistic over independent units such as subjects.

The score, balanced accuracy per window, is a weighted sum over trials. Each unit, such as a person, contributes its
trials' deviations to that sum, and the spread of those contributions is the standard error. For people who have all
classes this is the ordinary t-test of their scores.

Where one unit's data train the model that is tested on another, and the other way round, their errors are correlated,
and the variance can be twice the textbook's. It is then doubled, in the spirit of Nadeau and Bengio's correction
("Inference for the generalization error", 2003).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float, Int

from eegjax.splits import Design
from eegjax.splits.design import FEWEST_UNITS

ALPHA = 0.05

PerTrial = Float[np.ndarray, " trial"]


class Uncertainty(NamedTuple):
    """The standard error of an estimate, which is infinite if there are too few units.

    Attributes:
        least_error: The floor of the standard error, which applies if all units agree.
        degrees: The degrees of freedom.
    """

    error: float
    least_error: float
    degrees: float

    def margin(self) -> float:
        """Returns half the width of the 95% interval."""
        return float(scipy.special.stdtrit(self.degrees, 1 - ALPHA / 2) * self.error)

    def p_value(self, difference: float) -> float:
        """Returns the two-sided p, which is at most `ALPHA` exactly if the difference reaches the margin."""
        return float(2 * scipy.special.stdtr(self.degrees, -abs(difference) / self.error))


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """A run's balanced accuracy as a weighted sum over trials, from which its standard error is computed.

    Attributes:
        weights: Each trial's weight in the score. They sum to 1, and are 0 for trials that are not scored.
        hits: The share of the trial's windows that were classified correctly.
        luck: The trial's chance level: how often its class is predicted, for its person or for everyone.
        classes: The number of classes among the scored trials.
    """

    design: Design
    weights: PerTrial
    hits: PerTrial
    luck: PerTrial
    classes: int

    @classmethod
    def of_predictions(cls, predictions: pd.DataFrame, design: Design, num_classes: int) -> Self:
        """Returns the evidence from a table of predictions per window."""
        rows, size = design.rows_of(predictions), len(design.ids)
        labels, answers = np.zeros(size, int), np.zeros((size, num_classes))
        labels[rows] = predictions["label"]
        np.add.at(answers, (rows, predictions["prediction"].to_numpy()), 1)
        return cls.of_answers(labels, answers, design)

    @classmethod
    def of_answers(
        cls, labels: Int[np.ndarray, " trial"], answers: Float[np.ndarray, "trial class"], design: Design
    ) -> Self:
        """Returns the evidence from the number of each trial's windows that were predicted as each class."""
        people, windows = design.groups["person"], answers.sum(1)
        totals = np.zeros((people.max() + 1, answers.shape[1]))
        np.add.at(totals, (people, labels), windows)
        weights = windows * person_weights(totals, within_people=design.within_people)[people, labels]
        shares = answers / np.maximum(windows, 1)[:, None]
        scored_together = people if design.within_people else 0 * people
        answered = np.zeros_like(totals)
        np.add.at(answered, scored_together, weights[:, None] * shares)
        answered /= np.maximum(answered.sum(1, keepdims=True), 1e-300)
        hits, luck = shares[np.arange(len(labels)), labels], answered[scored_together, labels]
        return cls(design, weights, hits, luck, len(np.unique(labels[weights > 0])))

    @property
    def score(self) -> float:
        return float(self.weights @ self.hits)

    @property
    def chance(self) -> float:
        """The chance level: the expected score of the same predictions if they were independent of the labels."""
        return float(self.weights @ self.luck)

    @property
    def deviations(self) -> PerTrial:
        """Each trial's weighted residual, from which the standard error is computed."""
        return self.weights * (self.hits - self.luck - (self.score - self.chance))

    def count(self, level: str) -> int:
        """Returns how many groups of a level, such as people or sessions, have scored trials."""
        return len(np.unique(self.design.groups[level][self.weights > 0]))

    def uncertainty(self, deviations: PerTrial) -> Uncertainty:
        """Returns the standard error of the score, or of a paired difference of scores, from its `deviations`."""
        design = self.design
        levels = [design.groups[level] for level in (design.unit, *["stimulus"] * design.crossed)]
        # The effective sample size is smaller if weights are unequal, as with 4 patients against 16 controls.
        sizes = [1 / np.square(np.bincount(groups, self.weights)).sum() for groups in levels]
        if min(sizes) < FEWEST_UNITS - 1e-6 or self.classes < 2:
            return Uncertainty(math.inf, math.inf, 1)
        variance = sum(
            np.square(np.bincount(groups, deviations)).sum() * size / (size - 1)
            for groups, size in zip(levels, sizes, strict=True)
        )
        # The standard error has a floor, so that unanimous units cannot make it zero: one labelled group's weight.
        least = np.square(np.bincount(design.label_groups, self.weights)).sum()
        factor = math.sqrt(2) if design.shared_training else 1
        return Uncertainty(factor * max(math.sqrt(variance), least), factor * least, min(sizes) - 1)


def person_weights(
    totals: Float[np.ndarray, "person class"], *, within_people: bool
) -> Float[np.ndarray, "person class"]:
    """Returns a window's weight in balanced accuracy, by person and class. `totals` counts the windows.

    With `within_people`, the score is the mean over the people who have several classes. Otherwise each class's recall
    is a mean over its people.
    """
    if within_people and (classes := (totals > 0).sum(1, keepdims=True)).max() > 1:
        shares = (totals > 0) * (classes > 1) / np.maximum(classes, 1)
    else:
        shares = totals / np.maximum(totals.sum(1, keepdims=True), 1)
        shares /= np.maximum(shares.sum(0), 1e-300)
    return shares / shares.sum() / np.maximum(totals, 1)


def assess(evidence: Evidence, retrained: Sequence[float] = ()) -> dict[str, Any]:
    """Returns the entry `statistics` of `results.json`. Its p is at most `ALPHA` if the interval is above chance.

    Args:
        retrained: The scores after retraining on permuted labels. If given, the permutation test must pass as well.
    """
    design, score, chance = evidence.design, evidence.score, evidence.chance
    uncertainty = evidence.uncertainty(evidence.deviations)
    p_value = uncertainty.p_value(score - chance) if score > chance else 1.0
    low, high = score - uncertainty.margin(), score + uncertainty.margin()
    permutation_test = {}
    if len(retrained):
        null = np.sort(retrained)[::-1]
        rank, allowed = 1 + np.sum(null >= score - 1e-9), math.floor(ALPHA * (len(null) + 1) + 1e-9)
        permutation_test = {"permutation_test": {"scores": list(retrained), "p_value": float(rank / (len(null) + 1))}}
        p_value = max(p_value, float(rank / (len(null) + 1)))
        low = min(low, chance + (score - null[allowed - 1] - 1e-9)) if allowed else 0
    # Stimuli stay recognisable when their labels are permuted, so the permutation test controls for that confound.
    confounded = bool(design.confound) and not (design.confound == "stimulus" and len(retrained))
    return {
        "balanced_accuracy": score,
        "over": "subjects" if design.within_people else "pooled",
        "unit": unit_name(design),
        "units": evidence.count(design.unit),
        "interval": (float(max(low, 0)), float(min(high, 1))),
        "chance": chance,
        "p_value": p_value,
        "above_chance": p_value <= ALPHA and not confounded,
        "confounded": confounded,
        "too_few_units": uncertainty._replace(error=uncertainty.least_error).margin() > 1 - chance,
        "corrected_for_shared_training": design.shared_training,
        **({"stimuli": evidence.count("stimulus")} if design.crossed else {}),
        **permutation_test,
    }


def unit_name(design: Design) -> str:
    """Returns the name of the design's unit in results, where a person is a "subject"."""
    return "subject" if design.unit == "person" else design.unit
