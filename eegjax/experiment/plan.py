"""From a config to a plan of plain values: everything that is decided, and can be refused, before training starts."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from eegjax.data.cache import digest
from eegjax.data.pipeline import SCALINGS, Pipeline
from eegjax.data.targets import require_classes
from eegjax.data.trials import UNLABELLED, Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError, require_choice
from eegjax.experiment.loading import applied_threshold, holds_features, open_labelled, preprocess_and_cut
from eegjax.splits import (
    PROTOCOLS,
    Design,
    Fold,
    design_notes,
    design_under,
    fold_notes,
    make_folds,
    permute_labels,
    training_fold,
    with_other_people,
)
from eegjax.trained.description import describe_models
from eegjax.trained.start import with_start
from eegjax.training.augmentation import Augmentation
from eegjax.training.candidates import COMBINE, Search, list_candidates
from eegjax.training.devices import PARALLEL, Placement
from eegjax.training.losses import CrossEntropy
from eegjax.training.network import PRECISIONS
from eegjax.training.selection import CRITERIA, LEVELS, VOTES, Criterion

PERMUTED = "permutation"

_CHOICES = {
    "data.scaling": SCALINGS,
    "protocol.name": PROTOCOLS,
    "protocol.vote": VOTES,
    "model.combine": COMBINE,
    "train.select_by": CRITERIA,
    "train.select_per": LEVELS,
    "train.precision": PRECISIONS,
    "cohort.parallel": PARALLEL,
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """Preprocessed, labelled trials, their windows and folds, and what is to be trained on them, and where.

    Attributes:
        permutations: The folds of each repeat on permuted labels.
        description: The entries of `results.json` that say what is trained on what, with the config.
    """

    trials: Trials
    windowing: Windowing
    design: Design
    folds: Sequence[Fold]
    permutations: Sequence[Sequence[Fold]]
    search: Search
    placement: Placement
    description: dict[str, Any]

    @property
    def all_folds(self) -> list[Fold]:
        return [fold for folds in (self.folds, *self.permutations) for fold in folds]


def make_plan(config: ConfigDict, *, final: bool = False, forgive_exceptions: bool = True) -> Plan:
    """Returns the plan of a resolved config. The `final` one has a single fold, of all labelled trials.

    Args:
        forgive_exceptions: Whether folds treat a label as the person's although a few trials differ. Those of the
            first release did not.
    """
    search, placement = (
        search_of(config, features=holds_features(config), rescale_crops=config.data.scaling == "trial"),
        placement_of(config),
    )
    trials, identification = open_labelled(config), config.data.target == "subject"
    # Preprocessing gives new keys, which change with the libraries' versions. A run's identity must not.
    trials = dataclasses.replace(trials, table=trials.table.assign(source_key=trials.table["key"]))

    def divide(trials: Trials) -> tuple[Design, list[Fold]]:
        require_classes(trials)
        design = Design.of(table := trials.table, identification=identification)
        if search.adapts:
            _require_adaptable(design, table)
        if final and search.pretrain_epochs:
            raise UserError(
                "A final model learns from everybody at once, so train.pretrain_epochs does not apply. Set it to 0, "
                "and give another work directory."
            )
        if final:
            held_out = PROTOCOLS[config.protocol.name].holds_out
            by_people = held_out in ("person", None) and not identification
            rows, fraction = np.arange(len(table)), search.validation_fraction(config.protocol.validation_fraction)
            settings = {"by_people": by_people, "fraction": fraction, "seed": config.seed}
            return design, [training_fold(table, rows, "final", held_out=held_out or "trial", **settings)]
        strict = design.is_trait and design.exceptions and not forgive_exceptions
        folds = _folds(config, table, dataclasses.replace(design, label_level="trial") if strict else design, search)
        return design_under(design, config.protocol.name, folds, table), folds

    divide(trials)  # An unsuitable protocol is refused before the slow steps.
    trials, windowing = preprocess_and_cut(config, trials)
    design, folds = divide(trials)
    repeats = [] if final else range(1, config.protocol.permutations + 1)
    permutations = [_permuted_folds(config, trials.table, design, search, number) for number in repeats]
    search.check(trials, windowing, all_folds := [fold for own in (folds, *permutations) for fold in own])
    search, start_notes, start = with_start(search, trials, windowing, all_folds, design, config.data.to_dict())
    chooses_epoch = search.has_epochs and (search.selects_epoch or config.protocol.validation_fraction is not None)
    trials = trials.with_notes(*start_notes, *fold_notes(trials.table, folds, has_epochs=chooses_epoch))
    trials = trials if final else trials.with_notes(*design_notes(trials.table, design))
    description = {
        "config": config.to_dict(),
        "simulated": trials.simulated,
        "transductive": Pipeline.of(config.data).transductive or search.adapts,
        "confounded": design.confound == "person",
        "design": design.to_stored()[0],
        "validated": any(len(fold.validation) for fold in folds),
        **start,
        "threshold": applied_threshold(config),
        **describe_models(search.candidates, trials, windowing, folds[0]),
    }
    return Plan(trials, windowing, design, folds, permutations, search, placement, description)


def search_of(config: ConfigDict, *, features: bool = False, rescale_crops: bool = False) -> Search:
    """Returns what each fold trains, after the checks that need no data."""
    for key, choices in _CHOICES.items():
        if config[key] is not None:
            require_choice(f"value of {key}", config[key], choices)
    model, settings = config.model, config.train.to_dict()
    measure, level, pretrain_epochs = (settings.pop(key) for key in ("select_by", "select_per", "pretrain_epochs"))
    criterion, settings["frozen"] = Criterion(measure or "balanced_accuracy", level, config.protocol.vote), model.freeze
    settings["loss"] = CrossEntropy(settings.pop("label_smoothing"))
    candidates = list_candidates(
        model.name,
        settings
        | {"criterion": criterion, "rescale_crops": rescale_crops, "augmentation": Augmentation(**config.augment)},
        seed=config.seed,
        seeds=model.seeds,
        options=model.options.to_dict(),
        searched_options=model.search.to_dict(),
        dropout_rate=model.dropout_rate,
        features=features,
        adapt=model.adapt,
    )
    selects_epoch = measure is not None or level != "window"
    return Search(candidates, model.combine, criterion, selects_epoch, str(model.start), {}, pretrain_epochs)


def placement_of(config: ConfigDict) -> Placement:
    """Returns how the work may be spread."""
    if config.cohort.parallel == "pmap" and jax.process_count() > 1:
        raise UserError("cohort.parallel='pmap' works on one host only. Use 'shard_map'.")
    return Placement(config.cohort.width, config.cohort.memory_gb, config.cohort.parallel)


def _require_adaptable(design: Design, table: pd.DataFrame) -> None:
    design.require_adaptable()
    if (table["subject"] == "").any():
        raise UserError("model.adapt needs subject ids, which some trials lack. Unset it.")


def _folds(config: ConfigDict, table: pd.DataFrame, design: Design, search: Search) -> list[Fold]:
    # Where the test labels are hidden, the validation scores are all that there is to show.
    protocol, hidden = config.protocol, bool((table["label"] == UNLABELLED).any())
    fraction = search.validation_fraction(protocol.validation_fraction, needed=hidden)
    keys = {key: protocol[key] for key in ("test_subjects", "num_folds", "balance", "allow_confounded")}
    folds = make_folds(table, protocol.name, validation_fraction=fraction, design=design, seed=config.seed, **keys)
    return with_other_people(folds, table, design, protocol.name) if search.pretrain_epochs else folds


def _permuted_folds(config: ConfigDict, table: pd.DataFrame, design: Design, search: Search, number: int) -> list[Fold]:
    """The folds are drawn anew, because validation sets and strata depend on the labels."""
    if (table["label"] == UNLABELLED).any():
        raise UserError("The test labels are hidden, so there is no score to test. Set protocol.permutations to 0.")
    labels = permute_labels(table, design, np.random.default_rng([config.seed, number]))
    # The labels are part of the name, so that a checkpoint is never taken for that of other labels.
    name, folds = (
        f"{PERMUTED} {number}-{digest(labels)[:8]}",
        _folds(config, table.assign(label=labels), design, search),
    )
    return [dataclasses.replace(own, name=f"{name}/{own.name}", labels=labels) for own in folds]
