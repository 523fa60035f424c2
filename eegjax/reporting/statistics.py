"""How sure a score is. The unit is the subject or the trial: windows of one trial are no independent evidence.

The score is balanced accuracy per window. Where one unit's data train the model that is tested on another, and the
other way round, their errors are correlated, and the variance of the mean can be twice the textbook's. Intervals and
tests then allow for that, as Nadeau and Bengio's correction does ("Inference for the generalization error", 2003).
"""

import dataclasses
import math
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Float, Int

from eegjax.data.trials import ID_COLUMNS
from eegjax.splits import ACROSS_PEOPLE

ALPHA = 0.05

_FEWEST_SUBJECTS = 5  # With fewer, not even a unanimous result reaches ALPHA.
_RESAMPLES = 1999


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The test trials of a run, with how many windows of each were given to each class."""

    subjects: Int[np.ndarray, " trial"]
    folds: Int[np.ndarray, " trial"]
    labels: Int[np.ndarray, " trial"]
    answers: Float[np.ndarray, "trial class"]
    protocol: str
    identification: bool = False

    @classmethod
    def of_run(cls, predictions: pd.DataFrame, config: dict[str, Any], num_classes: int) -> Self:
        """Returns the evidence in a table of windows, in the order of the trials' ids."""
        by_trial = predictions.groupby(ID_COLUMNS)
        trials, answers = by_trial[["fold", "label"]].first(), np.zeros((by_trial.ngroups, num_classes))
        np.add.at(answers, (by_trial.ngroup().to_numpy(), predictions["prediction"].to_numpy()), 1)
        subjects = trials.groupby(["dataset", "subject"]).ngroup().to_numpy()
        folds, labels = trials.to_numpy(int).T
        return cls(subjects, folds, labels, answers, config["protocol"]["name"], config["data"]["target"] == "subject")

    @property
    def scores_subjects(self) -> bool:
        """Whether enough people have several classes for the score to be a mean over people."""
        return int((self._classes_per(self.subjects) > 1).sum()) >= _FEWEST_SUBJECTS

    @property
    def unit(self) -> str:
        """The trial, unless people are scored one by one, or the class is a trait of the person."""
        trait = not self.identification and self.subjects.max() > 0 and self._classes_per(self.subjects).max() == 1
        return "subject" if self.scores_subjects or trait else "trial"

    @property
    def inflation(self) -> float:
        """The factor on a standard error."""
        shared = self.protocol in ACROSS_PEOPLE if self.unit == "subject" else self.protocol != "fixed"
        return math.sqrt(2) if shared else 1.0

    def matrices(self) -> Float[np.ndarray, "unit class class"]:
        """Returns each unit's confusion matrix."""
        units = self.subjects if self.unit == "subject" else np.arange(len(self.labels))
        matrices = np.zeros((units.max() + 1, *self.answers.shape[1:] * 2))
        np.add.at(matrices, (units, self.labels), self.answers)
        return matrices

    def shares(self) -> Float[np.ndarray, " unit"]:
        """Returns one value per unit, whose mean is the score."""
        matrices = self.matrices()
        if self.scores_subjects:
            return _balanced_accuracy(*_hits_and_totals(matrices))
        hits, totals = _hits_and_totals(matrices)
        present = totals.sum(0) > 0
        return len(hits) * (hits[:, present] / totals.sum(0)[present]).mean(1)

    def exchangeable(self) -> Int[np.ndarray, " unit"]:
        """Returns the groups of units within which labels may be swapped: one person's, and one fold's if it can."""
        if self.unit == "subject":
            return np.zeros(self.subjects.max() + 1, int)
        people = np.zeros_like(self.subjects) if self.identification else self.subjects
        within_folds = np.unique(people * (self.folds.max() + 1) + self.folds, return_inverse=True)[1]
        return within_folds if (self._classes_per(within_folds) > 1).mean() > 0.5 else people

    def _classes_per(self, groups: np.ndarray) -> np.ndarray:
        return np.bincount(np.unique(np.stack([groups, self.labels]), axis=1)[0])


def assess(evidence: Evidence) -> dict[str, Any]:
    """Returns the entry `statistics` of `results.json`."""
    shares, (chance, p_value) = evidence.shares(), against_chance(evidence)
    return {
        "balanced_accuracy": float(shares.mean()),
        "over": "subjects" if evidence.scores_subjects else "pooled",
        "unit": evidence.unit,
        "units": len(shares),
        "interval": bootstrap_interval(evidence),
        "chance": chance,
        "p_value": p_value,
        "corrected_for_shared_training": evidence.inflation > 1,
    }


def against_chance(evidence: Evidence) -> tuple[float, float]:
    """Returns the score that the same answers would get if they were unrelated to the labels, and a one-sided p."""
    matrices = evidence.matrices()
    totals, answers = matrices.sum(2), matrices.sum(1)
    if evidence.scores_subjects:
        chances = np.mean(answers / answers.sum(1, keepdims=True), axis=1, where=totals > 0)
        return float(chances.mean()), t_test(evidence.shares() - chances, evidence.inflation)

    labels, generator = totals.argmax(1), np.random.default_rng(0)
    shuffled, groups = np.tile(labels, (_RESAMPLES, 1)), evidence.exchangeable()
    for group in np.unique(groups):
        shuffled[:, groups == group] = generator.permuted(shuffled[:, groups == group], axis=1)
    recalls = [(shuffled == c) @ answers[:, c] / ((shuffled == c) @ answers.sum(1)) for c in np.unique(labels)]
    null = np.mean(recalls, axis=0)
    widened = null.mean() + evidence.inflation * (null - null.mean())
    return float(null.mean()), permutation_p(evidence.shares().mean(), widened)


def permutation_p(observed: float, null: np.ndarray) -> float:
    """Returns the share of scores, the observed one included, that are at least as high."""
    return float((1 + np.sum(null >= observed - 1e-9)) / (1 + len(null)))


def t_test(differences: Float[np.ndarray, " unit"], inflation: float) -> float:
    """Returns the one-sided p that the mean is above 0. It is never below what a unanimous vote of the units gives."""
    if np.abs(differences).max() < 1e-9 or len(differences) < 2:
        return 1.0
    error = max(differences.std(ddof=1) / math.sqrt(len(differences)), 1e-12) * inflation
    unanimous = 0.5 ** np.count_nonzero(np.abs(differences) > 1e-9)
    return float(max(scipy.stats.t.sf(differences.mean() / error, len(differences) - 1), unanimous))


def bootstrap_interval(evidence: Evidence) -> tuple[float, float]:
    """Returns the 95% percentile interval over units, widened as Student's t is: few units make it too narrow."""
    shares, (hits, totals) = evidence.shares(), _hits_and_totals(evidence.matrices())
    score, count, by_subject = shares.mean(), len(shares), evidence.scores_subjects
    if count < 2:
        return 0.0, 1.0

    def score_of(units: np.ndarray, axis: int) -> np.ndarray:
        return shares[units].mean(-1) if by_subject else _balanced_accuracy(hits[units].sum(-2), totals[units].sum(-2))

    ends = scipy.stats.bootstrap(
        (np.arange(count),), score_of, n_resamples=_RESAMPLES, batch=100, method="percentile", rng=0
    ).confidence_interval
    if ends.high - ends.low < 1e-9:  # Every unit scored the same, which is no proof that all others would.
        ends = scipy.stats.binomtest(round(score * count), count).proportion_ci(method="wilson")
        return float(min(ends.low, score)), float(max(ends.high, score))
    student = scipy.stats.t.isf(ALPHA / 2, count - 1) / scipy.stats.norm.isf(ALPHA / 2) * math.sqrt(count / (count - 1))
    low, high = np.clip(score + (np.array(ends) - score) * student * evidence.inflation, 0, 1)
    return float(low), float(high)


def _hits_and_totals(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.diagonal(matrices, axis1=1, axis2=2), matrices.sum(2)


def _balanced_accuracy(hits: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return np.mean(hits / np.maximum(totals, 1), axis=-1, where=totals > 0)
