"""Keeping each person's predictions as soon as all their folds have finished, for `eegjax report`."""

import functools
from pathlib import Path

import numpy as np

from eegjax import files
from eegjax.data.trials import ID_COLUMNS
from eegjax.evaluation.predictions import window_predictions
from eegjax.evaluation.verdict import row_marks
from eegjax.experiment.plan import Plan
from eegjax.hosts import on_leader
from eegjax.methods.method import Fitted
from eegjax.report.provisional import DESIGN, PLAN, PROVISIONAL, person_file
from eegjax.splits import describe_folds
from eegjax.target import is_labelled


class FinishedPeople:
    """Fills a work directory's `provisional` folder. Each file appears whole, so another process can read at any time.

    Part of a person would mislead: under `loto`, their first folds may all test one class.
    """

    def __init__(self, plan: Plan, workdir: Path) -> None:
        self._plan, self._folder, table = plan, workdir / PROVISIONAL, plan.study.trials.table
        self._indices = {fold.name: index for index, fold in enumerate(plan.folds)}
        self._logits: dict[int, np.ndarray] = {}
        self._people = plan.study.design.groups["person"]
        self._waiting: dict[int, set[int]] = {}  # The folds that test each person.
        for index, fold in enumerate(plan.folds):
            for person in np.unique(self._people[fold.test]).tolist():
                self._waiting.setdefault(person, set()).add(index)
        hidden = not is_labelled(table["label"]).all()
        summary = {
            "format_version": files.FORMAT_VERSION,
            **plan.description,
            "study": describe_folds(table, plan.study.design, [(fold.labelled, fold.test) for fold in plan.folds]),
            "hidden": hidden,
            "folds_of_people": {
                person: [index + 1 for index in sorted(folds)] for person, folds in self._waiting.items()
            },
        }
        on_leader(lambda: files.write_table(plan.study.design.to_stored()[1], self._folder / DESIGN))
        on_leader(lambda: files.write_json(summary, self._folder / PLAN))
        if hidden:
            self._waiting.clear()

    def add(self, fitted: Fitted) -> None:
        """Takes a finished member. Those of candidates, of pretraining and of permuted labels are passed over."""
        if (index := self._indices.get(fitted.name)) is None:
            return
        self._logits[index] = fitted.test_logits * (1 if fitted.trained else np.nan)
        for person in [person for person, folds in self._waiting.items() if folds <= self._logits.keys()]:
            on_leader(functools.partial(self._write, person, self._waiting.pop(person)))

    def _write(self, person: int, indices: set[int]) -> None:
        plan, study, path = self._plan, self._plan.study, self._folder / person_file(person)
        if not any(np.isfinite(self._logits[index]).all() for index in indices):
            files.write_table(study.trials.table[ID_COLUMNS].iloc[:0], path)
            return
        # The other folds are left out as if they had diverged, so that these keep their numbers.
        logits = [self._logits[index] if index in indices else np.array(np.nan) for index in range(len(plan.folds))]
        table = window_predictions(study.trials, plan.folds, "test", logits, study.windowing)
        table = table[self._people[study.design.rows_of(table)] == person]
        files.write_table(table.assign(**row_marks(plan.description), provisional=True), path)
