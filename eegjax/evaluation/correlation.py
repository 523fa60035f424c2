"""The evidence that numbers are predicted: their correlation with the predictions, within people and sessions.

People use a scale differently, and so does one person on different days. Knowing the person or the day would earn a
pooled correlation, and holding a day out would cost one. So labels and predictions are centred within each session,
each person gets a correlation, and the score is the mean of those.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from eegjax.evaluation.statistics import Evidence, PerTrial, Uncertainty
from eegjax.splits import Design
from eegjax.splits.design import Groups, count_different, numbered
from eegjax.target import Labels

_ROUNDING = 1e-7  # Of the values' size. Predictions that vary by less are constant, and have a correlation of 0.


@dataclasses.dataclass(frozen=True, eq=False)
class Correlation(Evidence):
    """`shares` has one column: the mean of the trial's standardised predictions.

    Attributes:
        powers: The mean of their squares.
        gains: How widely the person's predictions vary, in SDs of their labels.
        within: The level within which all is centred: "session", "person", or "" if the label is the person's.
    """

    powers: PerTrial
    gains: PerTrial
    within: str

    @classmethod
    def of_tables(cls, tables: Sequence[pd.DataFrame], design: Design) -> Self:
        """Returns the evidence from tables of predictions per window. Several seeds' give their mean correlation."""
        labels, rows = np.zeros(len(design.ids)), [design.rows_of(table) for table in tables]
        labels[np.concatenate(rows)] = np.concatenate([table["label"] for table in tables])
        counts = np.array([np.bincount(tested, minlength=len(labels)) for tested in rows])
        pairs = zip(counts, tables, strict=True)
        each = [cls.unanswered(labels, windows, design).of_windows(table) for windows, table in pairs]
        parts = counts / np.maximum(counts.sum(0), 1)
        return dataclasses.replace(
            cls.unanswered(labels, counts.sum(0), design),
            shares=(parts[:, :, None] * [one.shares for one in each]).sum(0),
            powers=(parts * [one.powers for one in each]).sum(0),
            gains=(parts * [one.gains for one in each]).sum(0),
        )

    @classmethod
    def unanswered(cls, labels: Labels, windows: np.ndarray, design: Design) -> Self:
        """Returns the evidence of constant predictions, given how many windows of each trial are scored."""
        people, scored = design.groups["person"], windows > 0

        def varies_within(level: str) -> np.ndarray:
            groups = design.groups[level]
            return scored & np.isin(groups, np.flatnonzero(count_different(labels[scored], groups[scored]) > 1))

        within = "person" if design.within_people and varies_within("person").any() else ""
        if within and design.label_level != "session" and varies_within("session").sum() > scored.sum() / 2:
            within = "session"
        weights = windows * varies_within(within) if within else windows
        weights = weights / np.maximum(np.bincount(people, weights), 1)[people]
        zeros = np.zeros(len(labels))
        return cls(design, labels, weights / weights.sum(), zeros[:, None], zeros, zeros, within).with_enough_units()

    def of_windows(self, predictions: pd.DataFrame) -> Self:
        of_trials = predictions["prediction"].astype(float).groupby(self.design.rows_of(predictions))
        moments = pd.concat([of_trials.mean(), of_trials.var(ddof=0)], axis=1)
        means, spreads = moments.reindex(range(len(self.labels)), fill_value=0).to_numpy().T
        return self.answering(means[:, None], spreads)

    def answering(self, answers: Float[np.ndarray, "trial 1"], spreads: PerTrial | float = 0) -> Self:
        """Takes the mean of each trial's predictions, and their variance."""
        shares, powers, sd = self._standardised(answers[:, 0], spreads, self.weights)
        of_labels = self._standardised(self.labels, 0, self.weights)[2]
        gains = sd / np.where(of_labels > 0, of_labels, np.inf)
        return dataclasses.replace(self, shares=shares[:, None], powers=powers, gains=gains)

    @functools.cached_property
    def hits(self) -> PerTrial:
        """The product of each trial's standardised label and prediction."""
        return self.shares[:, 0] * self._standardised(self.labels, 0, self.weights)[0]

    @property
    def luck(self) -> PerTrial:
        return np.zeros(len(self.labels))

    @property
    def deviations(self) -> PerTrial:
        return self._deviations(self.weights * self.hits, self.powers)

    def uncertainty(self, deviations: PerTrial) -> Uncertainty:
        """Where the units lie within what is centred, each mean and each person's slope costs a degree of freedom."""
        error, degrees = super().uncertainty(deviations)
        if not self.within or self.design.unit in ("person", self.within):
            return Uncertainty(error, degrees)
        groups = self.design.groups
        count = len(set(numbered(groups[self.design.unit], groups[self.within])[self.weights > 0]))
        share = 1 - (self.count(self.within) + self.count("person") - 1) / count
        return (
            Uncertainty(error / math.sqrt(share), degrees * share) if degrees * share >= 1 else Uncertainty(math.inf, 1)
        )

    def second_test(self) -> tuple[float, Uncertainty] | None:
        """Where a person's trials train each other's models, their labels also change how widely the predictions vary.

        Dividing by that can lift a correlation by 0.02, which many people would make significant. The slope of the
        predictions on the labels has no such bias, so its mean has to be positive too.
        """
        if not self.within or self.design.held_out == "person" or self.design.unit != "person":
            return None
        terms = self.weights * self.hits * self.gains / max(self.weights @ self.gains, 1e-300)
        return float(terms.sum()), self.uncertainty(terms - self.weights * terms.sum())

    def deviations_of(self, terms: PerTrial, answers: Float[np.ndarray, "trial 1"]) -> PerTrial:
        return self._deviations(terms, np.square(answers[:, 0]))

    def comparable(self, labels: Labels) -> Labels:
        return self._standardised(labels, 0, np.ones(len(labels)))[0]

    def importance(self, means: np.ndarray) -> np.ndarray:
        return np.ones_like(means)

    def guessed(self, means: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return shifts  # Without the training mean, which goes against what is held out.

    def details(self) -> dict[str, Any]:
        by_session = self.within == "session" and self.count("session") > self.count("person")
        return {"within": "session" if by_session else self.within and "person"}

    @property
    def _together(self) -> Groups:
        """The trials that give one correlation."""
        return self.design.groups["person"] * bool(self.within)

    def _standardised(self, means: PerTrial, spreads: PerTrial | float, weights: PerTrial) -> tuple[PerTrial, ...]:
        """Returns the mean and the mean square of each trial's values once they are centred and scaled, and the SD."""
        cells = self.design.groups[self.within] if self.within else self._together
        centred = means - _mean(means, weights, cells)
        powers = np.square(centred) + spreads
        variance = _mean(powers, weights, self._together)
        varies = variance > _ROUNDING**2 * _mean(np.square(means), weights, self._together)
        sd = np.where(varies, np.sqrt(variance), np.inf)
        return centred / sd, powers / sd**2, np.where(varies, sd, 0)

    def _deviations(self, terms: PerTrial, powers: PerTrial) -> PerTrial:
        """Between people, these are their scores' deviations. Within one, they are those of a regression's slope."""
        weights, together = self.weights, self._together
        group_score = _mean(terms / np.maximum(weights, 1e-300), weights, together)
        residuals = terms - weights * group_score * powers / np.maximum(_mean(powers, weights, together), 1e-300)
        return residuals + weights * (group_score - terms.sum())


def evidence_of(tables: Sequence[pd.DataFrame], design: Design, class_names: Sequence[str]) -> Evidence:
    """Returns the evidence of one or several tables of predictions per window, for these classes or for a number."""
    if class_names:
        return Evidence.of_predictions(pd.concat(tables, ignore_index=True), design, len(class_names))
    return Correlation.of_tables(tables, design)


def _mean(values: PerTrial, weights: PerTrial, groups: Groups) -> PerTrial:
    return (np.bincount(groups, weights * values) / np.maximum(np.bincount(groups, weights), 1e-300))[groups]
