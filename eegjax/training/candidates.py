"""The candidates that each fold trains: one, or every combination of the values that are listed for a search."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import flax.linen as nn

from eegjax.config import as_tuple
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError, require_choice
from eegjax.models.calling import can_adapt, channel_order, has_epochs, takes_mask
from eegjax.models.registry import (
    NETWORKS,
    RECIPE,
    TRIVIAL_MODELS,
    build_network,
    find_network,
    recipe_parts,
    variable_shapes,
)
from eegjax.splits import Fold
from eegjax.training.learner import Learner
from eegjax.training.linear import LinearLearner
from eegjax.training.member import Learned, Member
from eegjax.training.network import NetworkLearner
from eegjax.training.selection import Criterion
from eegjax.training.stacking import StackLearner

COMBINE = ("best", "average")

_VALIDATION_FRACTION = 0.2
_SEED_STEP = 1_000_003  # So that runs with neighbouring seeds share no member.
_SEARCHABLE = ("batch_size", "learning_rate", "weight_decay")


def learner_for(network: nn.Module, **settings: Any) -> Learner:
    """Returns the kind of learner that the network needs, with those of `NetworkLearner`'s settings that apply."""
    if has_epochs(type(network)):
        return NetworkLearner(network, **settings)
    linear = StackLearner if getattr(network, "is_stacked", False) else LinearLearner
    return linear(network, **{key: settings[key] for key in ("balance_classes", "has_gaps") if key in settings})


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model by name, with one value for each hyper-parameter.

    Attributes:
        options: Arguments of the model's constructor.
        settings: Arguments of `NetworkLearner`, and a member's `learning_rate` and `weight_decay`.
        searched: The values in which it may differ from the other candidates, by their config keys.
        part: What tells it apart from those with the same values, with which it is averaged, such as its seed.
    """

    model: str
    options: dict[str, Any]
    settings: dict[str, Any]
    seed: int
    searched: dict[str, Any]
    part: str = ""

    @property
    def setting(self) -> str:
        """The searched values as text."""
        return ", ".join(f"{key.rpartition('.')[2]}={value}" for key, value in self.searched.items())

    @property
    def label(self) -> str:
        """Unique within a run, and empty for the only candidate."""
        return ", ".join(filter(None, (self.setting, self.part)))

    def member(self, fold: Fold) -> Member:
        """Returns the model that it trains on a fold."""
        return Member(fold, self.seed, self.settings["learning_rate"], self.settings["weight_decay"], self.label)

    def learner(self, trials: Trials, windowing: Windowing) -> Learner | None:
        """Returns its learner, or None for a trivial model. A model that cannot take these windows is refused."""
        if (kind := find_network(self.model)) is None:
            return None
        if trials.features and not takes_mask(kind):
            suitable = ", ".join(own for own, network in NETWORKS.items() if takes_mask(network))
            raise UserError(
                f"These data are features with gaps, and model {self.model!r} takes no mask. Use one of: {suitable}."
            )
        shape, classes = (len(channel_order(kind, trials.ch_names)), windowing.length), len(trials.class_names)
        network = build_network(
            self.model, num_classes=classes, sfreq=trials.sfreq, window_shape=shape, options=self.options
        )
        if frozen := self.settings.get("frozen"):
            layers = list(variable_shapes(network, shape)["params"])
            for layer in frozen:
                require_choice(f"layer of model {self.model!r}:", layer, layers)
        settings = {key: value for key, value in self.settings.items() if key not in ("learning_rate", "weight_decay")}
        if "augmentation" in settings:
            settings["augmentation"] = dataclasses.replace(settings["augmentation"], sfreq=trials.sfreq)
        return learner_for(network, **settings)


@dataclasses.dataclass(frozen=True)
class Search:
    """What each fold trains, and whether it takes the `best` setting by the criterion or the `average` of all.

    Attributes:
        selects_epoch: Whether the user has asked for the epoch to be chosen.
        start: The path of the weights to start from. `starts` holds them, by each member's name, once they are read.
        pretrain_epochs: The epochs on each fold's `others` that come first.
    """

    candidates: Sequence[Candidate]
    combine: str = "best"
    criterion: Criterion = dataclasses.field(default_factory=Criterion)
    selects_epoch: bool = True
    start: str = ""
    starts: Mapping[str, Learned] = dataclasses.field(default_factory=dict, repr=False)
    pretrain_epochs: int = 0

    def __post_init__(self) -> None:
        goes_on = self.start or self.pretrain_epochs
        for own in self.candidates:
            if goes_on and not has_epochs(find_network(own.model)):
                key = "model.start" if self.start else "train.pretrain_epochs"
                raise UserError(
                    f"{key} is for networks, and {own.model!r} is none. Name one in model.name, or unset it."
                )
            if own.settings.get("frozen") and not goes_on:
                raise UserError("model.freeze would keep random weights. Set model.start or train.pretrain_epochs too.")

    @property
    def has_epochs(self) -> bool:
        """Whether any candidate has an epoch to choose."""
        return any(has_epochs(find_network(own.model)) for own in self.candidates)

    @property
    def adapts(self) -> bool:
        """Whether any candidate reads the unlabelled signal of the sessions that it is tested on."""
        return any(own.options.get("adapt") and _can_adapt(own.model) for own in self.candidates)

    def alternatives(self) -> list[dict[int, Candidate]]:
        """Returns what a fold chooses among: sets of candidates, by index, that are averaged."""
        groups: dict[str, dict[int, Candidate]] = {}
        for index, own in enumerate(self.candidates):
            groups.setdefault(own.setting if self.combine == "best" else "", {})[index] = own
        return list(groups.values())

    def cohorts(self, folds: Sequence[Fold]) -> Iterator[tuple[Candidate, list[Member]]]:
        """Yields the members that can share a learner, because they differ only in fold, rate, decay or seed."""
        alike: dict[str, list[Candidate]] = {}
        for own in self.candidates:
            key = own.model, own.options, own.settings["batch_size"], own.settings["balance_classes"]
            alike.setdefault(repr(key), []).append(own)
        for candidates in alike.values():
            # A fold's candidates are neighbours, so that they share a device's copy of the signal.
            members = (own.member(fold) for fold in folds for own in candidates)
            yield candidates[0], [dataclasses.replace(own, start=self.starts.get(own.name)) for own in members]

    def validation_fraction(self, wanted: float | None, *, needed: bool = False) -> float:
        """Returns the share to set aside. With None, there is one only if an epoch or a candidate is to be chosen.

        Linear models have no epoch to choose, so unless there is another choice, they fit those trials as well.

        Args:
            needed: Whether the validation scores are wanted for their own sake.
        """
        linear = not self.has_epochs and not any(own.model in TRIVIAL_MODELS for own in self.candidates)
        unused = linear or (wanted is None and not self.selects_epoch)
        if unused and len(self.alternatives()) == 1 and not needed:
            return 0
        return _VALIDATION_FRACTION if wanted is None else wanted

    def check(self, trials: Trials, windowing: Windowing, folds: Sequence[Fold]) -> None:
        """Refuses a model that cannot take these windows, and a fold that has a choice and nothing to make it on."""
        for candidate, _ in self.cohorts(()):
            candidate.learner(trials, windowing)
        if self.pretrain_epochs and (alone := [own for own in folds if not len(own.others)]):
            raise UserError(
                f"train.pretrain_epochs needs people who are in no part of a fold, and fold {alone[0].name!r} leaves "
                "none. It suits protocols with a model for each person, such as loto or cross_session. Set it to 0."
            )
        if (count := len(self.alternatives())) > 1 and (bare := [own for own in folds if not len(own.validation)]):
            raise UserError(
                f"The config lists {count} candidates, but fold {bare[0].name!r} has no validation trials to choose "
                "on. Give each key one value, set model.combine='average', or raise protocol.validation_fraction."
            )


def list_candidates(
    models: str | Sequence[str],
    settings: dict[str, Any],
    *,
    seed: int,
    seeds: int = 1,
    options: Mapping[str, Any],
    searched_options: Mapping[str, Any],
    dropout_rate: float | Sequence[float] | None = None,
    features: bool = False,
    adapt: bool = False,
) -> list[Candidate]:
    """Returns every combination of the listed values. A model is not tried again for a value that it ignores.

    Args:
        settings: As in `Candidate`. The batch size, the learning rate and the weight decay may be lists.
        seeds: How many seeds of each network are averaged.
        options: For every model, or under a model's name for that one. `searched_options` has lists of them.
        features: Whether the data are features instead of signals, for which the recipe has other parts.
        adapt: Whether every model adapts to each session.
    """
    candidates = []
    for name in as_tuple(models):
        if ":" not in name:
            require_choice("model", name, [*NETWORKS, *TRIVIAL_MODELS, RECIPE])
        fixed, lists = _for_model(options, "options", name), _for_model(searched_options, "search", name)
        if adapt and name not in TRIVIAL_MODELS:
            if not _can_adapt(name):
                able = ", ".join(filter(_can_adapt, NETWORKS))
                raise UserError(f"Model {name!r} cannot adapt to a session. Unset model.adapt, or use: {able}.")
            fixed = fixed | {"adapt": True}
        named = {} if isinstance(models, str) else {"model.name": name}
        if name != RECIPE:
            found = _combinations(Candidate(name, fixed, settings, seed, named), lists, dropout_rate)
        elif given := [*fixed, *lists]:
            raise UserError(f"The recipe takes no options, such as {given[0]}. Name a model in model.name for that.")
        else:
            first = settings | {key: as_tuple(settings[key])[0] for key in _SEARCHABLE} | {"balance_classes": True}
            found = [Candidate(*own, first, seed, named, part) for part, own in recipe_parts(features=features).items()]
        for own in found:
            if seeds == 1 or not has_epochs(find_network(own.model)):
                candidates.append(own)
                continue
            parts = (f"{own.part} seed {index + 1}".strip() for index in range(seeds))
            candidates += [
                dataclasses.replace(own, seed=seed + i * _SEED_STEP, part=part) for i, part in enumerate(parts)
            ]
    return candidates


def _can_adapt(name: str) -> bool:
    return name != RECIPE and can_adapt(find_network(name))


def _combinations(base: Candidate, lists: dict[str, Any], dropout_rate: Any) -> list[Candidate]:
    kind, found = find_network(base.model), []
    for option, values in lists.items():
        if option in base.options:
            raise UserError(f"{option} is in model.options and in model.search. Keep it in one.")
        if not isinstance(values, tuple) or not values:
            raise UserError(f"model.search.{option} is {values!r}. Give a list of values to choose from.")
    grid = {f"model.search.{option}": tuple(dict.fromkeys(values)) for option, values in lists.items()}
    # Like the settings of training, it applies to the models that have such a thing, so that one config suits all.
    if dropout_rate is not None and hasattr(kind, "dropout_rate") and "dropout_rate" not in base.options | lists:
        grid["model.dropout_rate"] = as_tuple(dropout_rate)
    grid |= {f"train.{key}": as_tuple(base.settings[key])[: None if has_epochs(kind) else 1] for key in _SEARCHABLE}
    for combination in itertools.product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        options = {key.rpartition(".")[2]: value for key, value in values.items() if key.startswith("model.")}
        settings = base.settings | {key: values[f"train.{key}"] for key in _SEARCHABLE}
        settings |= {"balance_classes": True} if getattr(kind, "is_stacked", False) else {}
        searched = base.searched | {key: value for key, value in values.items() if len(grid[key]) > 1}
        found.append(Candidate(base.model, base.options | options, settings, base.seed, searched))
    return found


def _for_model(entries: Mapping[str, Any], section: str, name: str) -> dict[str, Any]:
    """Returns the entries for every model, and those under this model's name."""
    names = (*NETWORKS, *TRIVIAL_MODELS, RECIPE)
    common = {key: value for key, value in entries.items() if key not in names or not isinstance(value, dict)}
    own = entries[name] if name in entries and name not in common else {}
    if twice := sorted(common.keys() & own.keys()):
        raise UserError(
            f"model.{section}.{name}.{twice[0]} is set as well as model.{section}.{twice[0]}. Set the first."
        )
    return {} if name in TRIVIAL_MODELS else common | own
