"""A score's confidence interval and p value, both from one t statistic over independent units such as subjects.

The score, balanced accuracy or a correlation per window, is a weighted sum over trials. Each unit, such as a person,
contributes its trials' deviations to that sum, and the spread of those contributions is the standard error. For people
who have all classes this is the ordinary t-test of their scores.

Where one unit's data train the model that is tested on another, and the other way round, their errors are correlated,
and the variance can be twice the textbook's. It is then doubled, in the spirit of Nadeau and Bengio's correction
("Inference for the generalization error", 2003).
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float, Int

from eegjax.splits import Design
from eegjax.splits.design import ALPHA, FEWEST_UNITS
from eegjax.target import Labels, Target, target_for

PerTrial = Float[np.ndarray, " trial"]


class Uncertainty(NamedTuple):
    """The standard error of an estimate, which is infinite if there are too few units, and its degrees of freedom."""

    error: float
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

    `Correlation` is the same for numbers.

    Attributes:
        weights: Each trial's weight in the score. They sum to 1, and are 0 for trials that are not scored.
        shares: The share of the trial's windows that were predicted as each class.
    """

    design: Design
    labels: Labels
    weights: PerTrial
    shares: Float[np.ndarray, "trial class"]

    @classmethod
    def of_predictions(cls, predictions: pd.DataFrame, design: Design, num_classes: int) -> Self:
        """Returns the evidence from a table of predictions per window."""
        labels = np.zeros(len(design.ids), int)
        labels[design.rows_of(predictions)] = predictions["label"]
        return cls.of_answers(labels, count_answers(predictions, design, num_classes), design)

    @classmethod
    def of_answers(
        cls, labels: Int[np.ndarray, " trial"], answers: Float[np.ndarray, "trial class"], design: Design
    ) -> Self:
        """Returns the evidence from the number of each trial's windows that were predicted as each class."""
        people, windows = design.groups["person"], answers.sum(1)
        totals = np.zeros((people.max() + 1, answers.shape[1]))
        np.add.at(totals, (people, labels), windows)
        weights = windows * person_weights(totals, within_people=design.within_people)[people, labels]
        return cls(design, labels, weights, answers).answering(answers).with_enough_units()

    def with_enough_units(self) -> Self:
        """Returns it with the design's unit, unless those are too few and a finer one is allowed and is not."""
        designs = self.design.with_finer_units(self.weights.nonzero()[0])
        options = (dataclasses.replace(self, design=finer) for finer in designs)
        return next((evidence for evidence in options if not evidence.too_few_units), self)

    def of_windows(self, predictions: pd.DataFrame) -> Self:
        """Returns the evidence of another table of predictions for the same trials."""
        return self.answering(count_answers(predictions, self.design, self.target.num_outputs))

    def answering(self, answers: Float[np.ndarray, "trial class"]) -> Self:
        """Returns the evidence of other answers to the same trials."""
        return dataclasses.replace(self, shares=answers / np.maximum(answers.sum(1, keepdims=True), 1e-300))

    @property
    def target(self) -> Target:
        return target_for(self.shares.shape[1])

    @property
    def hits(self) -> PerTrial:
        """The share of each trial's windows that were classified correctly."""
        return self.shares[np.arange(len(self.labels)), self.labels]

    @functools.cached_property
    def luck(self) -> PerTrial:
        """Each trial's chance level: how often its class is predicted, for its person or for everyone."""
        scored_together = self.design.groups["person"] * self.design.within_people
        answered = np.zeros((scored_together.max() + 1, self.shares.shape[1]))
        np.add.at(answered, scored_together, self.weights[:, None] * self.shares)
        return (answered / np.maximum(answered.sum(1, keepdims=True), 1e-300))[scored_together, self.labels]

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

    @property
    def p_value(self) -> float:
        """The p of the test against chance. It is two-sided, and 1 for a score that is not above chance."""
        gain = self.score - self.chance
        return self.uncertainty(self.deviations).p_value(gain) if gain > 0 else 1.0

    @property
    def too_few_units(self) -> bool:
        """Whether even a perfect score would not be significant."""
        return self.uncertainty(0 * self.weights).margin() > 1 - self.chance

    def second_test(self) -> tuple[float, Uncertainty] | None:
        """Returns any further estimate that has to be above 0, by a one-sided test, for the score to count."""
        return None

    def deviations_of(self, terms: PerTrial, answers: np.ndarray) -> PerTrial:
        """Returns the `deviations` of another sum over trials, which is linear in these answers."""
        return terms - self.weights * terms.sum()

    def comparable(self, labels: Labels) -> Labels:
        """Returns all trials' labels in the form in which the score compares them with the answers."""
        return labels

    def importance(self, means: np.ndarray) -> np.ndarray:
        """Returns the weight that the score gives each column of the labels, given rows of their means."""
        return (means > 0) / np.maximum(means, 1e-300) / (means > 0).sum(1, keepdims=True)

    def guessed(self, means: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Returns the answers that score best if the labels' columns are expected this far from their means."""
        likelier = np.where(means > 0, shifts / np.maximum(means, 1e-12), -1)
        best = likelier >= likelier.max(1, keepdims=True) - 1e-9
        return best / best.sum(1, keepdims=True)

    def details(self) -> dict[str, Any]:
        """Returns what else `statistics` says about the score."""
        return {}

    def count(self, level: str) -> int:
        """Returns how many groups of a level, such as people or sessions, have scored trials."""
        return len(np.unique(self.design.groups[level][self.weights > 0]))

    def uncertainty(self, deviations: PerTrial) -> Uncertainty:
        """Returns the standard error of the score, or of a paired difference of scores, from its `deviations`."""
        design, levels = self.design, self.design.sources_of_error
        # The effective sample size is smaller if weights are unequal, as with 4 patients against 16 controls.
        sizes = [1 / np.square(np.bincount(groups, self.weights)).sum() for groups in levels]
        if min(sizes) < FEWEST_UNITS - 1e-6 or np.ptp(self.labels[self.weights > 0]) == 0:
            return Uncertainty(math.inf, 1)
        variance = sum(
            np.square(np.bincount(groups, deviations)).sum() * size / (size - 1)
            for groups, size in zip(levels, sizes, strict=True)
        )
        # The standard error has a floor, so that unanimous units cannot make it zero: one labelled group's weight.
        least = np.square(np.bincount(design.label_groups, self.weights)).sum()
        factor = math.sqrt(2) if design.shared_training else 1
        return Uncertainty(factor * max(math.sqrt(variance), least), min(sizes) - 1)


def count_answers(predictions: pd.DataFrame, design: Design, num_classes: int) -> Float[np.ndarray, "trial class"]:
    """Returns how many of each trial's windows were predicted as each class."""
    answers = np.zeros((len(design.ids), num_classes))
    np.add.at(answers, (design.rows_of(predictions), predictions["prediction"].to_numpy()), 1)
    return answers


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


def assess(
    evidence: Evidence, retrained: Sequence[float] = (), controls: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Returns the entry `statistics` of `results.json`. Its p is at most `ALPHA` if the interval is above chance.

    Args:
        retrained: The scores after retraining on permuted labels. If given, the permutation test must pass as well.
        controls: From `Controls.judge`. A score that is above chance, but not given the controls, is confounded.
    """
    design, score, chance = evidence.design, evidence.score, evidence.chance
    target = evidence.target
    uncertainty, p_value = evidence.uncertainty(evidence.deviations), evidence.p_value
    low, high = score - uncertainty.margin(), score + uncertainty.margin()
    if score > chance and (second := evidence.second_test()):
        estimate, (error, degrees) = second
        p_value = max(p_value, float(scipy.special.stdtr(degrees, -estimate / error)))
        low = min(low, estimate + error * scipy.special.stdtrit(degrees, ALPHA)) if p_value > ALPHA else low
    permutation_test = {}
    if len(retrained):
        null = np.sort(retrained)[::-1]
        rank, allowed = 1 + np.sum(null >= score - 1e-9), math.floor(ALPHA * (len(null) + 1) + 1e-9)
        permutation_test = {"permutation_test": {"scores": list(retrained), "p_value": float(rank / (len(null) + 1))}}
        p_value = max(p_value, float(rank / (len(null) + 1)))
        low = min(low, chance + (score - null[allowed - 1] - 1e-9)) if allowed else target.lowest
    confounded = design.confound not in ("", *permuted_away(design, retrained))
    if controls:
        confounded |= not controls["separable"] or p_value <= ALPHA < controls.get("p_value", 0)
    return {
        target.measure: score,
        **evidence.details(),
        "over": "subjects" if design.within_people else "pooled",
        "unit": unit_name(design),
        "units": evidence.count(design.unit),
        "interval": (float(max(low, target.lowest)), float(min(high, 1))),
        "chance": chance,
        "p_value": p_value,
        "above_chance": p_value <= ALPHA and not confounded,
        "confounded": confounded,
        "too_few_units": evidence.too_few_units,
        "corrected_for_shared_training": design.shared_training,
        **({"stimuli": evidence.count("stimulus")} if design.crossed else {}),
        **permutation_test,
        **({"controls": controls} if controls else {}),
    }


def permuted_away(design: Design, retrained: Sequence[float]) -> tuple[str, ...]:
    """Returns the confounds that the permutation test allows for: stimuli stay recognisable under swapped labels."""
    return ("stimulus",) if design.by_stimulus and len(retrained) else ()


def unit_name(design: Design) -> str:
    """Returns the name of the design's unit in results, where a person is a "subject"."""
    return "subject" if design.unit == "person" else design.unit
