"""`model.start`: the saved weights from which each fold's network goes on."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
import pandas as pd

from eegjax.data.cache import digest
from eegjax.data.trials import Note, Trials, describe_trial
from eegjax.data.windows import Windowing
from eegjax.errors import UserError, first_few
from eegjax.models.calling import Variables, channel_order
from eegjax.models.registry import variable_shapes
from eegjax.models.torch_files import read_state_dict
from eegjax.models.torch_weights import load_torch_weights
from eegjax.splits import Design, Fold
from eegjax.trained.description import reading_settings
from eegjax.trained.model import TrainedModel
from eegjax.trained.runs import saved_models
from eegjax.trained.seen import Seen, content_columns, trial_digests
from eegjax.trained.storage import is_archive
from eegjax.training.candidates import Candidate, Search
from eegjax.training.member import Learned

_CLASSIFIER = "classifier"  # The names of the layers that give the logits begin so.
_LIKE_TRAINING = ("scaling", "align")  # Under other values, the signal is in other units.


class Started(NamedTuple):
    """A search with its starts, and what a run has to say and store about them."""

    search: Search
    notes: list[Note]
    description: dict[str, Any]


def with_start(
    search: Search, trials: Trials, windowing: Windowing, folds: Sequence[Fold], design: Design, data: dict[str, Any]
) -> Started:
    """Gives each fold the first model in `search.start` that has not seen what the fold holds out.

    Args:
        data: The config's section of that name, or nothing for arrays.
    """
    if not search.start:
        return Started(search, [], {"unverified": False})
    path = Path(search.start).expanduser()
    if not path.exists():
        raise UserError(f"There is no {path}. Give model.start a saved model, a work directory, or PyTorch's weights.")
    is_ours = path.is_dir() or is_archive(path)
    offered = saved_models(path) if is_ours else [(Seen(complete=False), lambda: read_state_dict(path))]
    digests = trial_digests(trials.table.assign(**content_columns(trials.table)), str(data.get("source", "")))
    records = [seen for seen, _ in offered]
    chosen = dict(zip((fold.name for fold in folds), _choose(records, digests, trials, folds, design), strict=True))

    weights, notes = {}, []
    for index in sorted(set(chosen.values())):
        saved: Any = offered[index][1]()
        for candidate in search.candidates:
            learner = candidate.learner(trials, windowing)
            assert learner is not None
            needs = _Needs(path, candidate, learner.network, trials, windowing)
            weights[index, candidate.label], said = needs.from_ours(saved, data) if is_ours else needs.from_torch(saved)
            notes += said
    starts = {
        own.member(fold).name: weights[chosen[fold.name], own.label] for own in search.candidates for fold in folds
    }
    unverified = any(records[chosen[fold.name]].may_hold(digests.iloc[fold.test]).any() for fold in folds)
    seen = Seen.in_common([records[index] for index in set(chosen.values())])
    stored = {
        "digest": digest([np.asarray(leaf).tobytes().hex() for leaf in jax.tree.leaves(list(weights.values()))]),
        "seen": dataclasses.replace(seen, complete=seen.complete and not unverified).to_stored(),
    }
    description = {"unverified": unverified, "start": stored}
    return Started(dataclasses.replace(search, starts=starts), list(dict.fromkeys(notes)), description)


def _choose(
    records: Sequence[Seen], digests: pd.DataFrame, trials: Trials, folds: Sequence[Fold], design: Design
) -> Iterator[int]:
    """A model that knows another trial of a held-out person or session would make the fold easier, too."""
    level = design.held_out or "trial"
    groups = design.groups[level]
    touched = np.array([np.isin(groups, groups[own.holds(digests, level)]) for own in records])
    for fold in folds:
        leaks = touched[:, fold.test]
        if leaks.any(1).all():
            trial = describe_trial(trials.table.iloc[fold.test[leaks[0].argmax()]])
            what = trial if level == "trial" else f"the {level} of {trial}"
            raise UserError(
                f"model.start has learned from {what}, which fold {fold.name!r} is tested on. Start from a model of "
                "other people, or set train.pretrain_epochs, which trains one for each person."
            )
        yield int(leaks.any(1).argmin())


@dataclasses.dataclass(frozen=True)
class _Needs:
    """What a candidate's network needs of its start."""

    path: Path
    candidate: Candidate
    network: nn.Module
    trials: Trials
    windowing: Windowing

    @property
    def channels(self) -> tuple[str, ...]:
        return channel_order(type(self.network), self.trials.ch_names)

    @property
    def window_shape(self) -> tuple[int, int]:
        return len(self.channels), self.windowing.length

    def from_torch(self, state: dict[str, np.ndarray]) -> tuple[Learned, list[Note]]:
        variables = jax.device_get(load_torch_weights(self.network, state, window_shape=self.window_shape))
        message = (
            f"PyTorch's weights name no channels or classes. They are taken to be for {', '.join(self.channels)}, "
            f"each standardised, and for {first_few(self.trials.class_names, 5)}, in these orders."
        )
        return {"variables": variables}, [Note("warning", message)]

    def from_ours(self, model: TrainedModel, data: dict[str, Any]) -> tuple[Learned, list[Note]]:
        name, held = self.candidate.model, [own.model for own in model._predictors]
        self._require_same("the model", name if name in held else ", ".join(dict.fromkeys(held)), name, "model.name")
        saved = model._predictors[held.index(name)]
        channels = [model.ch_names[index] for index in saved.channels]
        self._require_same("the channels", ",".join(channels), ",".join(self.channels), "data.channels")
        self._require_same("a rate of", model.sfreq, self.trials.sfreq, "data.sfreq")
        lengths = model._windowing.length, self.windowing.length
        self._require_same("windows of", lengths[0] / model.sfreq, lengths[1] / model.sfreq, "data.window_seconds")
        if data and (then := reading_settings(model._description)):
            for key in _LIKE_TRAINING:
                self._require_same(f"data.{key} =", then[key], data[key], f"data.{key}")

        variables, notes = saved.learned["variables"], []
        expected = variable_shapes(self.network, self.window_shape)
        if tuple(model.class_names) != self.trials.class_names:
            variables, expected = _without_classifier(variables), _without_classifier(expected)
            if any(own.startswith(_CLASSIFIER) for own in self.candidate.settings.get("frozen", ())):
                raise UserError("model.start has other classes, so the classifier is new. Take it out of model.freeze.")
            notes.append(
                Note("warning", "model.start has other classes, so the classifier starts from random weights.")
            )
        if jax.tree.map(np.shape, variables) != jax.tree.map(np.shape, expected):
            raise UserError(
                f"The {name} in {self.path} has other layers or sizes than this run's. Give it the same classes and "
                f"model.options: {saved.options or 'none'}."
            )
        return saved.learned | {"variables": variables}, notes

    def _require_same(self, what: str, then: object, now: object, key: str) -> None:
        if then != now:
            raise UserError(f"{self.path} was trained with {what} {then}, and this run has {now}. Set {key} to match.")


def _without_classifier(variables: Variables) -> Variables:
    return {
        collection: {name: own for name, own in layers.items() if not name.startswith(_CLASSIFIER)}
        for collection, layers in variables.items()
    }
