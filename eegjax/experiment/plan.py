"""Everything that is decided, and can be refused, before training starts."""

import dataclasses
from collections.abc import Sequence

import flax.linen as nn
from ml_collections import ConfigDict

from eegjax.data.channels import hemisphere_order, pick_channels
from eegjax.data.preprocessing import preprocess
from eegjax.data.targets import assign_labels
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing, drop_short_trials
from eegjax.errors import UserError, require_choice
from eegjax.experiment.fitting import with_features
from eegjax.experiment.loading import open_trials, threshold_of, with_health_notes
from eegjax.models.convex import ConvexModel
from eegjax.models.registry import build_network, find_network
from eegjax.progress import progress_bar
from eegjax.splits import PROTOCOLS, Fold, fold_notes, make_folds
from eegjax.training.selection import CRITERIA


@dataclasses.dataclass(frozen=True)
class Plan:
    """Preprocessed, labelled trials, their windows and folds, and the network unless the model needs none."""

    trials: Trials
    windowing: Windowing
    folds: Sequence[Fold]
    network: nn.Module | None


def make_plan(config: ConfigDict) -> Plan:
    """Returns the plan of a resolved config."""
    kind = find_network(config.model.name)
    require_choice("protocol", config.protocol.name, PROTOCOLS)
    require_choice("value of train.select_by", config.train.select_by, CRITERIA)

    trials = assign_labels(open_trials(config), target=config.data.target, threshold=threshold_of(config))
    if trials.features:
        raise UserError(
            f"{config.data.dataset} holds features without subject ids, which no protocol here can divide safely. "
            "`eegjax prepare` and `eegjax inspect` read it; to train, choose a corpus of EEG."
        )
    _make_folds(config, trials)  # An unsuitable protocol is refused before the slow preprocessing.
    trials = _fit_channels(config, _preprocess(config, with_health_notes(trials)))
    windowing = Windowing.from_seconds(
        config.data.window_seconds, overlap_seconds=config.data.overlap_seconds, sfreq=trials.sfreq
    )
    trials = drop_short_trials(trials, windowing)
    folds = _make_folds(config, trials)
    trials = trials.with_notes(*fold_notes(trials.table, folds, has_epochs=_has_epochs(kind)))
    network = None if kind is None else _build_network(config, trials, windowing)
    network, trials, windowing = with_features(network, trials, windowing)
    return Plan(trials, windowing, folds, network)


def _has_epochs(kind: type[nn.Module] | None) -> bool:
    return kind is not None and not issubclass(kind, ConvexModel)


def _preprocess(config: ConfigDict, trials: Trials) -> Trials:
    keys = ("sfreq", "l_freq", "h_freq", "notch_freq", "start_seconds", "stop_seconds")
    with progress_bar("Preprocessing") as progress:
        return preprocess(trials, **{key: config.data[key] for key in keys}, progress=progress)


def _fit_channels(config: ConfigDict, trials: Trials) -> Trials:
    """Orders the channels as the model needs them. It follows preprocessing so that all models share one cache."""
    if not getattr(find_network(config.model.name), "by_hemisphere", False):
        return trials
    if not (order := hemisphere_order(trials.ch_names)):
        raise UserError(
            f"Model {config.model.name!r} compares the hemispheres, but the channels {', '.join(trials.ch_names)} "
            "include no mirrored pair such as F3 and F4. Use 10-20 names, or another model such as 'eegnet'."
        )
    return pick_channels(trials, order)


def _make_folds(config: ConfigDict, trials: Trials) -> list[Fold]:
    kind = find_network(config.model.name)
    # A convex model has nothing to choose, so it fits the trials that would be held out for validation as well.
    convex = kind is not None and not _has_epochs(kind)
    return make_folds(
        trials.table,
        config.protocol.name,
        validation_fraction=0 if convex else config.protocol.validation_fraction,
        test_subjects=config.protocol.test_subjects,
        num_folds=config.protocol.num_folds,
        identification=config.data.target == "subject",
        seed=config.seed,
    )


def _build_network(config: ConfigDict, trials: Trials, windowing: Windowing) -> nn.Module:
    options = config.model.options.to_dict()
    # Like the keys under `train`, it applies to the models that have such a thing, so that one config suits all.
    if config.model.dropout_rate is not None and hasattr(find_network(config.model.name), "dropout_rate"):
        options.setdefault("dropout_rate", config.model.dropout_rate)
    return build_network(
        config.model.name,
        num_classes=len(trials.class_names),
        sfreq=trials.sfreq,
        window_shape=(len(trials.ch_names), windowing.length),
        options=options,
    )
