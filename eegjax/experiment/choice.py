"""Each fold's choice among the candidates. It sees validation data only."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.experiment.jobs import criterion_of, member_of
from eegjax.experiment.plan import Plan
from eegjax.training.member import Outcome


@dataclasses.dataclass(frozen=True)
class Choice:
    """What stands for a fold, and the entry in `results.json` that says why."""

    outcome: Outcome
    record: dict[str, Any]


def choose(config: ConfigDict, plan: Plan, outcomes: Mapping[str, Outcome]) -> list[Choice]:
    """Returns each fold's choice: the best validation score, then the lowest loss, then the first listed."""
    criterion = criterion_of(config)
    score = jax.jit(criterion.score)
    windows = [plan.windowing.cut(plan.trials, fold.validation) for fold in plan.folds]
    size = max(map(len, windows))
    choices = []
    for number, (fold, own) in enumerate(zip(plan.folds, windows, strict=True), start=1):
        tried = [outcomes[member_of(config, candidate, fold).name] for candidate in plan.candidates]
        best, search = 0, {}
        if len(tried) > 1:
            targets = criterion.targets(plan.trials, fold, own, size=size)
            padded = (np.pad(outcome.validation_logits, [(0, size - len(own)), (0, 0)]) for outcome in tried)
            scores, losses = np.array([score(logits, targets) for logits in padded], float).T
            scores[~np.isfinite(losses)] = np.nan
            best = int(np.lexsort((losses, -scores))[0])  # NaN sorts last.
            search = {
                "chosen": plan.candidates[best].searched,
                "candidates": [
                    {"settings": candidate.searched, "validation_score": float(value), "validation_loss": float(loss)}
                    for candidate, value, loss in zip(plan.candidates, scores, losses, strict=True)
                ],
            }
        record = {
            "fold": number,
            "name": fold.name,
            "best_epoch": tried[best].best_epoch or None,
            "diverged_epoch": tried[best].diverged_epoch or None,
            "scored": tried[best].usable,
        }
        choices.append(Choice(tried[best], record | search))
    return choices
