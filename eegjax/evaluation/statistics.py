"""How sure a score is: one t statistic over the design's units gives both the interval and the p value.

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
    """The standard error of an estimate, which is infinite if there are too few units to tell.

    Attributes:
        least_error: What it would be if all units agreed.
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
    """What each of the design's trials adds to a run's score. Trials that are not scored have no weight.

    Attributes:
        weights: They sum to 1.
        hits: The share of the trial's windows that were classified correctly.
        luck: How often the trial's class is answered anyway, for its person or for everyone.
        classes: The number of classes among the scored trials.
    """

    design: Design
    weights: PerTrial
    hits: PerTrial
    luck: PerTrial
    classes: int

    @classmethod
    def of_predictions(cls, predictions: pd.DataFrame, design: Design, num_classes: int) -> Self:
        """Returns the evidence in a table of windows."""
        rows, size = design.rows_of(predictions), len(design.ids)
        labels, answers = np.zeros(size, int), np.zeros((size, num_classes))
        labels[rows] = predictions["label"]
        np.add.at(answers, (rows, predictions["prediction"].to_numpy()), 1)
        return cls.of_answers(labels, answers, design)

    @classmethod
    def of_answers(
        cls, labels: Int[np.ndarray, " trial"], answers: Float[np.ndarray, "trial class"], design: Design
    ) -> Self:
        """Returns the evidence in how many windows of each trial were given to each class."""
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
        """The score that the same answers would get if they had nothing to do with the labels."""
        return float(self.weights @ self.luck)

    @property
    def deviations(self) -> PerTrial:
        """What each trial adds to the error of the score."""
        return self.weights * (self.hits - self.luck - (self.score - self.chance))

    def count(self, level: str) -> int:
        """Returns the number of scored groups of a level."""
        return len(np.unique(self.design.groups[level][self.weights > 0]))

    def uncertainty(self, deviations: PerTrial) -> Uncertainty:
        """Returns that of the score, or of a difference between scores on the same trials, from its deviations."""
        design = self.design
        levels = [design.groups[level] for level in (design.unit, *["stimulus"] * design.crossed)]
        # Units of unequal weight, as in 4 patients against 16 controls, are worth fewer than their number.
        sizes = [1 / np.square(np.bincount(groups, self.weights)).sum() for groups in levels]
        if min(sizes) < FEWEST_UNITS - 1e-6 or self.classes < 2:
            return Uncertainty(math.inf, math.inf, 1)
        variance = sum(
            np.square(np.bincount(groups, deviations)).sum() * size / (size - 1)
            for groups, size in zip(levels, sizes, strict=True)
        )
        # Units can agree by luck, so the error is at least what one labelled group would add by going the other way.
        least = np.square(np.bincount(design.label_groups, self.weights)).sum()
        factor = math.sqrt(2) if design.shared_training else 1
        return Uncertainty(factor * max(math.sqrt(variance), least), factor * least, min(sizes) - 1)


def person_weights(
    totals: Float[np.ndarray, "person class"], *, within_people: bool
) -> Float[np.ndarray, "person class"]:
    """Returns the weight in balanced accuracy of one window of each person and class, from the numbers of windows.

    Within people, it is the mean of the people who have several classes. Otherwise each class's recall is a mean over
    its people.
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
        retrained: The scores of repeating everything on permuted labels. The score then has to beat them as well.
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
    # Labels that are swapped among stimuli leave the stimuli as easy to recognise, so retraining sees through that.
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
    """Returns the design's unit as results name it."""
    return "subject" if design.unit == "person" else design.unit
