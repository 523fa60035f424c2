"""Controls: predictors that see no signal, and the test of what a model tells given them.

A control's own score, on the run's folds, shows how much of the label can be had for nothing. The test does not ask
whether the model beats that. It takes what the controls know out of both the labels and the model's answers, and asks
whether what is left of the two still agrees, as in Shah and Peters' generalised covariance measure (2020).
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eegjax.data.trials import MOVEMENT
from eegjax.evaluation.statistics import Evidence
from eegjax.splits.covariates import PADDING, PROPERTIES, SESSION_ORDER, TRIAL_ORDER, Covariate, covariates_of
from eegjax.splits.design import ALPHA, Design, Sides, is_split, is_within, numbered, one_stimulus_per_class
from eegjax.splits.leans import (
    Lean,
    class_by_class,
    find_leans,
    in_full,
    leans_to_remove,
    predict_leans,
    remover,
    with_steps,
)
from eegjax.target import target_of

_CONTROL_OF = dict.fromkeys(PROPERTIES, "properties") | {MOVEMENT: MOVEMENT}


class Controls:
    """The controls of one study. They depend on its labels and folds, and on no model.

    Args:
        evidence: Of any model. It says which trials are scored, and in which units.
        exempt: Causes that another test takes care of.
    """

    def __init__(self, table: pd.DataFrame, sides: Sides, evidence: Evidence, *, exempt: Collection[str] = ()) -> None:
        design, given, self._sides = evidence.design, table["label"].to_numpy(), sides
        self._perfect = dataclasses.replace(evidence, labels=given).answering(evidence.target.columns(given))
        self._labels = evidence.comparable(given)
        self._replicates = design.replicates(sides)
        covariates = covariates_of(table, design)
        found = find_leans(covariates, self._labels, replicates=self._replicates)
        self._covariates = [covariate for covariate in covariates if not _is_harmless(covariate, design, sides)]
        leans = leans_to_remove(self._covariates, found, self._labels, replicates=self._replicates)
        leans = [lean for lean in leans if lean.covariate.cause not in exempt]

        # Files are often listed class by class whenever they were recorded, so such an order proves nothing either way.
        orders = [lean.covariate for lean in leans if lean.covariate.cause in (TRIAL_ORDER, SESSION_ORDER)]
        self._set_aside = list(dict.fromkeys(order.cause for order in orders if self._is_by_class(order)))
        # Padding that leaves some windows alone can be got round by testing on those.
        self._set_aside += [PADDING] * self._leave_nothing([lean for lean in leans if lean.covariate.cause == PADDING])
        # With one stimulus for each class, as with flickering lights, to recognise the stimulus is the task.
        of_stimuli = [lean for lean in leans if lean.covariate.cause == "stimulus"]
        is_task = one_stimulus_per_class(table) and self._leave_nothing(of_stimuli)
        leans = [lean for lean in leans if lean.covariate.cause not in (*self._set_aside, *["stimulus"] * is_task)]
        leans = with_steps(leans, self._labels)
        if PADDING in self._set_aside and (padded := (table["padding"] == 1).to_numpy()).any():
            leans.append(in_full(PADDING, numbered(padded)))

        causes = [lean.covariate.cause for lean in leans]
        self._causes = list(dict.fromkeys([lean.covariate.cause for lean in found if lean.covariate.cause in causes]))
        self._causes = self._causes or list(dict.fromkeys(causes))
        self._test = _TestGiven(leans, self._perfect) if leans or PADDING in self._set_aside else None
        self._separable = self._test is None or not self._hides_even_perfection(self._test)

    def judge(self, evidence: Evidence) -> dict[str, Any]:
        """Returns the entry `controls` of a run's statistics, but for the controls' own scores.

        Args:
            evidence: Of the windows that no padding reaches, in the trials that have any.
        """
        found = {"leans": self._causes, "set_aside": self._set_aside, "separable": self._separable}
        return found | (self._test(evidence) if self._test else {})

    def scores(self) -> dict[str, Any]:
        """Returns each control's score on the run's folds, and whether that is more than luck."""
        scores = {}
        for name in ("table", "properties", MOVEMENT):
            chosen = [covariate for covariate in self._covariates if _CONTROL_OF.get(covariate.cause, "table") == name]
            if chosen:
                evidence = self._perfect.answering(self._answers(chosen))
                leaning = {covariate.cause for covariate in chosen} & {*self._causes, *self._set_aside}
                is_shown = evidence.p_value <= ALPHA or (bool(leaning) and evidence.score > evidence.chance + 1e-9)
                scores[name] = {evidence.target.measure: evidence.score, "informative": is_shown}
        return scores

    def _answers(self, covariates: Sequence[Covariate]) -> np.ndarray:
        perfect, labels = self._perfect, self._perfect.labels
        answers, columns = np.zeros_like(perfect.shares), target_of(labels).columns(labels)
        for train, test in self._sides:
            known = np.bincount(train, minlength=len(answers)) > 0
            shifts = predict_leans(covariates, labels, known, replicates=self._replicates)[test]
            answers[test, : columns.shape[1]] += perfect.guessed(columns[known].mean(0), shifts)
        return answers

    def _is_by_class(self, order: Covariate) -> bool:
        """Returns whether an order goes class by class, but for too few misplaced trials to test anything on."""
        classes = self._perfect.target.classes(self._labels)  # Numbers have one, so their order always counts.
        return bool(classes.any()) and self._leave_nothing([in_full(order.cause, class_by_class(order, classes))])

    def _leave_nothing(self, leans: Sequence[Lean]) -> bool:
        return bool(leans) and self._hides_even_perfection(_TestGiven(leans, self._perfect))

    def _hides_even_perfection(self, test: "_TestGiven") -> bool:
        return bool(self._perfect.p_value <= ALPHA < test(self._perfect)["p_value"])


def _is_harmless(covariate: Covariate, design: Design, sides: Sides) -> bool:
    """Returns whether its effects cannot be learned in training, and count in the standard error as noise."""
    if covariate.groups is None or is_split(covariate.groups, sides):
        return False
    return any(is_within(covariate.groups, groups) for groups in design.sources_of_error)


class _TestGiven:
    """The gain in the score that is left after some leans are taken out, and its t-test.

    Without leans, and for trials of one length, it is the score less chance.
    """

    def __init__(self, leans: Sequence[Lean], perfect: Evidence) -> None:
        design, self._scored = perfect.design, np.flatnonzero(perfect.weights)
        people = numbered(design.groups["person"][self._scored])
        self._together = people if design.within_people else 0 * people
        weights = 1 / np.bincount(people)[people]
        self._weights = (weights / np.bincount(self._together, weights)[self._together])[:, None]
        self._remove = remover(leans, self._scored)

        # The training labels say most about a lean, and under a fixed split they are not among the scored ones.
        labels = perfect.target.columns(perfect.comparable(perfect.labels))
        is_all = len(self._scored) == len(labels)
        left = (self._remove if is_all else remover(leans, np.arange(len(labels))))(labels)[self._scored]
        balance = perfect.importance(self._mean(labels[self._scored]))
        self._contrasts = (left - self._mean(left)) * balance * self._weights / (self._together.max() + 1)

    def __call__(self, evidence: Evidence) -> dict[str, Any]:
        left, terms = self._remove(evidence.shares[self._scored]), np.zeros(len(evidence.weights))
        answers = np.zeros_like(evidence.shares)
        answers[self._scored] = left - self._mean(left)
        terms[self._scored] = (answers[self._scored] * self._contrasts).sum(1)
        gain = float(terms.sum())
        uncertainty = evidence.uncertainty(evidence.deviations_of(terms, answers))
        interval = max(gain - uncertainty.margin(), -1), min(gain + uncertainty.margin(), 1)
        return {"gain": gain, "interval": interval, "p_value": uncertainty.p_value(gain) if gain > 0 else 1.0}

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Returns, for each trial, the mean over the trials that are scored together with it."""
        sums = np.zeros((self._together.max() + 1, values.shape[1]))
        np.add.at(sums, self._together, values * self._weights)
        return sums[self._together]
