"""Reading the saved weights in `model.start`, and checking that they suit a network."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.data.seen import Seen
from eegjax.data.trials import Note
from eegjax.errors import UserError, first_few
from eegjax.files import as_json
from eegjax.methods.method import Learned, Study
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.started import Offer
from eegjax.models.calling import CLASSIFIER, Variables
from eegjax.models.registry import variable_shapes
from eegjax.models.torch_files import read_state_dict
from eegjax.models.torch_weights import load_torch_weights
from eegjax.target.numbers import SCALE
from eegjax.trained.description import reading_settings
from eegjax.trained.model import TrainedModel
from eegjax.trained.runs import saved_models
from eegjax.trained.storage import is_archive

# Under other values, the signal is in other units. An earlier release had these values for the keys that it lacked.
_LIKE_TRAINING = {"scaling": "training", "align": False, "reference": [], "baseline": None}


def offers_in(start: str, data: dict[str, Any]) -> list[Offer]:
    """Returns the models of a file or a work directory. Their weights are read only when a fold chooses them.

    Args:
        data: The config's section of that name, or nothing for arrays.
    """
    if not _is_ours(path := Path(start).expanduser()):
        state = functools.cache(lambda: read_state_dict(path))
        return [(Seen(complete=False), lambda network, study: _Needs(path, network, study).from_torch(state()))]

    def weights(load: Callable[[], TrainedModel], network: NetworkMethod, study: Study) -> tuple[Learned, list[Note]]:
        return _Needs(path, network, study).from_ours(load(), data)

    return [(seen, functools.partial(weights, functools.cache(load))) for seen, load in saved_models(path)]


def options_in(start: str, name: str) -> Mapping[str, Any]:
    """Returns the options with which a start's model of this name was built. PyTorch's weights come with none."""
    offers = saved_models(path)[:1] if _is_ours(path := Path(start).expanduser()) else []
    models = (predictor.model for _, load in offers for predictor in load()._predictors)
    return next((model.options for model in models if model.name == name), {})


def _is_ours(path: Path) -> bool:
    if not path.exists():
        raise UserError(f"There is no {path}. Give model.start a saved model, a work directory, or PyTorch's weights.")
    return path.is_dir() or is_archive(path)


@dataclasses.dataclass(frozen=True)
class _Needs:
    """What a network needs of its start."""

    path: Path
    network: NetworkMethod
    study: Study

    @property
    def channels(self) -> tuple[str, ...]:
        return self.network.channels(self.study.trials.ch_names)

    @property
    def window_shape(self) -> tuple[int, int]:
        return self.network.shape_in(self.study)

    def from_torch(self, state: dict[str, np.ndarray]) -> tuple[Learned, list[Note]]:
        variables = jax.device_get(load_torch_weights(self.network.module, state, window_shape=self.window_shape))
        outputs = first_few(self.study.trials.class_names, 5) or "a standardised number"
        message = (
            f"PyTorch's weights name no channels or classes. They are taken to be for {', '.join(self.channels)}, "
            f"each standardised, and for {outputs}, in these orders."
        )
        return {"variables": variables}, [Note("warning", message)]

    def from_ours(self, model: TrainedModel, data: dict[str, Any]) -> tuple[Learned, list[Note]]:
        name, held = self.network.name, [predictor.model.name for predictor in model._predictors]
        self._require_same("the model", name if name in held else ", ".join(dict.fromkeys(held)), name, "model.name")
        saved = model._predictors[held.index(name)]
        channels = [model.ch_names[index] for index in saved.channels]
        self._require_same("the channels", ",".join(channels), ",".join(self.channels), "data.channels")
        self._require_same("a rate of", model.sfreq, self.study.trials.sfreq, "data.sfreq")
        lengths = model._windowing.length, self.study.windowing.length
        self._require_same("windows of", lengths[0] / model.sfreq, lengths[1] / model.sfreq, "data.window_seconds")
        if data and (then := reading_settings(model._description)):
            for key, default in _LIKE_TRAINING.items():
                self._require_same(f"data.{key} =", then.get(key, default), as_json(data[key]), f"data.{key}")

        variables, notes = saved.learned["variables"], []
        expected = variable_shapes(self.network.module, self.window_shape)
        if tuple(model.class_names) != self.study.trials.class_names:
            variables, expected = _without_classifier(variables), _without_classifier(expected)
            if any(layer.startswith(CLASSIFIER) for layer in self.network.frozen):
                raise UserError("model.start has other classes, so the classifier is new. Take it out of model.freeze.")
            notes.append(
                Note("warning", "model.start has other classes, so the classifier starts from random weights.")
            )
        if jax.tree.map(np.shape, variables) != jax.tree.map(np.shape, expected):
            raise UserError(
                f"The {name} in {self.path} has other layers or sizes than this run's. Give it the same classes and "
                f"model.options: {saved.model.options or 'none'}."
            )
        # A number is scaled by each fold's own training labels, which may be another rating's.
        return {key: part for key, part in saved.learned.items() if key != SCALE} | {"variables": variables}, notes

    def _require_same(self, what: str, then: object, now: object, key: str) -> None:
        if then != now:
            raise UserError(f"{self.path} was trained with {what} {then}, and this run has {now}. Set {key} to match.")


def _without_classifier(variables: Variables) -> Variables:
    return {
        collection: {name: layer for name, layer in layers.items() if not name.startswith(CLASSIFIER)}
        for collection, layers in variables.items()
    }
