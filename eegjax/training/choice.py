"""What stands for each fold: its best candidate by validation data, or the average of several."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from ml_collections import ConfigDict

from eegjax.experiment.jobs import criterion_of, member_of
from eegjax.experiment.plan import Plan
from eegjax.splits import Fold
from eegjax.training.member import Outcome


class Part(NamedTuple):
    """A trained member, the index of its candidate, and its share of an average."""

    member: str
    candidate: int
    outcome: Outcome
    weight: float


@dataclasses.dataclass(frozen=True)
class Choice:
    """The members whose mean probabilities are a fold's answer. There are none if all diverged.

    Attributes:
        search: What `results.json` says about the choice, if there was one.
    """

    fold: Fold
    parts: Sequence[Part]
    search: dict[str, Any] = dataclasses.field(default_factory=dict)

    def logits(self, side: str) -> np.ndarray | None:
        """Returns the logits of the `validation` or `test` windows."""
        logits = [getattr(part.outcome, f"{side}_logits") for part in self.parts]
        if len(logits) < 2 or not len(logits[0]):
            return logits[0] if logits else None
        weights = np.array([part.weight for part in self.parts])[:, None, None]
        return scipy.special.logsumexp(scipy.special.log_softmax(np.array(logits, float), axis=2), axis=0, b=weights)


def choose(config: ConfigDict, plan: Plan, outcomes: Mapping[str, Outcome]) -> Iterator[Choice]:
    """Yields the choice of each of `plan.all_folds`: the best validation score, the lowest loss, the first listed."""
    criterion = criterion_of(config)
    score = jax.jit(criterion.score)
    size = max(len(plan.windowing.cut(plan.trials, fold.validation)) for fold in plan.all_folds)
    settings = {candidate.setting: candidate.searched for candidate in plan.candidates}
    for fold in plan.all_folds:
        tried = [Choice(fold, _parts(plan, fold, setting, outcomes)) for setting in settings]
        if len(tried) == 1 or config.model.combine == "average":
            alive = [choice for choice in tried if choice.parts]
            yield Choice(fold, [part._replace(weight=part.weight / len(alive)) for own in alive for part in own.parts])
            continue
        targets = criterion.targets(plan.trials, fold, plan.windowing.cut(plan.trials, fold.validation), size=size)
        scores, losses = np.full((2, len(tried)), np.nan)
        for index, choice in enumerate(tried):
            if (logits := choice.logits("validation")) is not None:
                scores[index], losses[index] = score(np.pad(logits, [(0, size - len(logits)), (0, 0)]), targets)
        best = int(np.lexsort((losses, -scores))[0])  # NaN sorts last.
        candidates = [
            {"settings": searched, "validation_score": float(value), "validation_loss": float(loss)}
            for searched, value, loss in zip(settings.values(), scores, losses, strict=True)
        ]
        yield dataclasses.replace(
            tried[best], search={"chosen": candidates[best]["settings"], "candidates": candidates}
        )


def _parts(plan: Plan, fold: Fold, setting: str, outcomes: Mapping[str, Outcome]) -> list[Part]:
    names = {index: member_of(own, fold).name for index, own in enumerate(plan.candidates) if own.setting == setting}
    alive = {index: name for index, name in names.items() if outcomes[name].trained}
    return [Part(name, index, outcomes[name], 1 / len(alive)) for index, name in alive.items()]
