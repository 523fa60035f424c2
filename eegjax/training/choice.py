"""Training every candidate on every fold, and choosing a fold's answer: the best on validation data, or an average."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy.special

from datasets_tfds.notes import add_up
from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.evaluation.baselines import guess_logits
from eegjax.progress import progress_bar
from eegjax.splits import Fold
from eegjax.training.candidates import Candidate, Search
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.cohort import fit
from eegjax.training.devices import Placement
from eegjax.training.member import Fitted
from eegjax.training.pretraining import pretrained


@dataclasses.dataclass(frozen=True)
class Choice:
    """The trained members whose mean probabilities are a fold's answer. There are none if all diverged.

    Attributes:
        fitted: By the index of their candidate, as are their `weights`.
        scores: What `results.json` says about the alternatives, if there were any.
    """

    fold: Fold
    fitted: Mapping[int, Fitted]
    weights: Mapping[int, float]
    scores: dict[str, Any] = dataclasses.field(default_factory=dict)

    def logits(self, side: str) -> np.ndarray | None:
        """Returns the logits of the `validation` or `test` windows."""
        logits = [getattr(own, f"{side}_logits") for own in self.fitted.values()]
        if len(logits) < 2 or not len(logits[0]):
            return logits[0] if logits else None
        weights = np.array(list(self.weights.values()))[:, None, None]
        return scipy.special.logsumexp(scipy.special.log_softmax(np.array(logits, float), axis=2), axis=0, b=weights)

    def record(self) -> dict[str, Any]:
        """Returns the fold's entry in `results.json`."""
        models = [
            {"member": own.name, "candidate": index, "weight": self.weights[index]}
            | {"best_epoch": own.best_epoch or None, "diverged_epoch": own.diverged_epoch or None, "kernel": own.kernel}
            | ({"shares": {kind: float(share) for kind, share in own.shares.items()}} if own.shares else {})
            for index, own in self.fitted.items()
        ]
        scored = bool(models) and all(own.usable for own in self.fitted.values())
        return {"name": self.fold.name, "scored": scored, "models": models, **self.scores}


def fit_and_choose(
    search: Search,
    trials: Trials,
    windowing: Windowing,
    folds: Sequence[Fold],
    *,
    placement: Placement | None = None,
    checkpoints: Checkpoints | None = None,
) -> tuple[list[Choice], tuple[Note, ...]]:
    """Returns each fold's choice, and what the user should know about the training."""
    fitted: list[Fitted] = []
    for candidate, members in search.cohorts(folds):
        if (learner := candidate.learner(trials, windowing)) is None:
            guesses = (guess_logits(candidate.model, trials, own.fold, windowing, own.key_data) for own in members)
            fitted += [Fitted(own.name, *logits) for own, logits in zip(members, guesses, strict=True)]
            continue
        if search.pretrain_epochs:
            members = pretrained(learner, trials, windowing, members, search.pretrain_epochs, placement, checkpoints)
        with progress_bar(f"Training {len(members)} x {candidate.model}", at_once=True) as progress:
            fitted += fit(
                learner, trials, windowing, members, placement=placement, checkpoints=checkpoints, progress=progress
            )
    by_name, score = {own.name: own for own in fitted}, jax.jit(search.criterion.score)
    counts = windowing.counts(trials)
    size = max(counts[fold.validation].sum() for fold in folds)

    def choose(fold: Fold) -> Choice:
        """The best validation score wins, then the lowest loss, then the first that was listed."""
        tried = [_average(fold, candidates, by_name) for candidates in search.alternatives()]
        if len(tried) == 1:
            return tried[0]
        targets = search.criterion.targets(trials, fold, windowing.cut(trials, fold.validation), size=size)
        scores, losses = np.full((2, len(tried)), np.nan)
        for index, choice in enumerate(tried):
            if (logits := choice.logits("validation")) is not None:
                scores[index], losses[index] = score(np.pad(logits, [(0, size - len(logits)), (0, 0)]), targets)
        best = int(np.lexsort((losses, -scores))[0])  # NaN sorts last.
        listed = [
            {"settings": next(iter(own.values())).searched, "validation_score": value, "validation_loss": loss}
            for own, value, loss in zip(search.alternatives(), scores.tolist(), losses.tolist(), strict=True)
        ]
        return dataclasses.replace(tried[best], scores={"chosen": listed[best]["settings"], "candidates": listed})

    choices = [choose(fold) for fold in folds]
    if not any(choice.fitted for choice in choices if choice.fold.labels is None):
        raise UserError("Every model diverged, so there is nothing to score. Lower train.learning_rate.")
    return choices, add_up(note for own in fitted for note in own.all_notes())


def _average(fold: Fold, candidates: Mapping[int, Candidate], fitted: Mapping[str, Fitted]) -> Choice:
    """Each setting has the same weight, which its seeds or parts share."""
    found = {index: fitted[own.member(fold).name] for index, own in candidates.items()}
    settings = {index: candidates[index].setting for index, own in found.items() if own.trained}
    listed = list(settings.values())
    weights = {index: 1 / listed.count(setting) / len(set(listed)) for index, setting in settings.items()}
    return Choice(fold, {index: found[index] for index in weights}, weights)
