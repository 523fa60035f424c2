"""From a config to a plan: its data, folds and method, audited. All that can be refused is refused here."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from eegjax.config.defaults import given_keys
from eegjax.data.cache import digest
from eegjax.data.pipeline import Pipeline
from eegjax.data.seen import Seen
from eegjax.data.targets import require_variety
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.experiment.candidates import chooses_epoch, method_of, unused_keys, unused_notes, validation_fraction
from eegjax.experiment.loading import applied_threshold, open_labelled, preprocess_and_cut, with_source_keys
from eegjax.files import as_json
from eegjax.methods.method import Member, Method, Study
from eegjax.methods.started import starts_digest
from eegjax.splits import design_notes, permute_labels
from eegjax.splits.design import DESIGN_VERSION, Design, Rows, Sides
from eegjax.splits.folds import Fold, design_under, fold_notes, make_folds, training_fold
from eegjax.splits.protocols import CHRONOLOGICAL, Protocol, find_protocol
from eegjax.target import is_labelled
from eegjax.trained.description import describe_models

PERMUTED = "permutation"


class Inputs(NamedTuple):
    """Trials that are loaded already, and their protocol, in place of those that the config names."""

    trials: Trials
    windowing: Windowing
    protocol: str | Protocol


@dataclasses.dataclass(frozen=True)
class Plan:
    """A config's study, its folds, and the method that is to be fitted to each.

    Attributes:
        permutations: The folds of each repeat on permuted labels.
        labelled: For each of `folds`, all the rows whose labels the method reads.
        description: The entries of `results.json` that say what is trained on what, with the config.
    """

    config: ConfigDict
    study: Study
    folds: Sequence[Fold]
    permutations: Sequence[Sequence[Fold]]
    method: Method
    labelled: Sequence[Rows]
    description: dict[str, Any]

    @property
    def sides(self) -> Sides:
        """For each fold, all the rows whose labels the method reads, and those that it is tested on."""
        return [(labelled, fold.test) for labelled, fold in zip(self.labelled, self.folds, strict=True)]

    def unused(self, keys: Iterable[str]) -> list[str]:
        """Returns those of these config keys that its method cannot use."""
        return unused_keys(self.method, self.config, keys, features=self.study.trials.features)

    @property
    def members(self) -> list[Member]:
        """One for each fold, with those of permuted labels last."""
        return [Member(fold, self.config.seed) for folds in (self.folds, *self.permutations) for fold in folds]


def make_plan(
    config: ConfigDict,
    *,
    final: bool = False,
    given: Sequence[str] | None = None,
    is_begun: bool = False,
    first_release: bool = False,
    design_version: int = DESIGN_VERSION,
    inputs: Inputs | None = None,
) -> Plan:
    """Returns the plan of a resolved config. The `final` one has a single fold, of all labelled trials.

    Args:
        given: The keys that the user has given, if not all that differ from today's defaults are.
        is_begun: Whether a work directory holds it already.
        first_release: Whether to make its folds, for which a label was not the person's if even one trial differed.
    """
    method, identification = method_of(config), config.data.target == "subject"
    protocol = inputs.protocol if inputs else config.protocol.name
    given = given_keys(config) if given is None else given
    if "protocol.train_trials" in given and config.protocol.train_trials and protocol != CHRONOLOGICAL:
        raise UserError(f"protocol.train_trials is for protocol.name={CHRONOLOGICAL!r}. Set that, or unset it.")

    def divide(trials: Trials, *, sketch: bool = False) -> tuple[Design, list[Fold]]:
        require_variety(trials)
        design = Design.of(table := trials.table, identification=identification, version=design_version)
        if final:
            held_out = find_protocol(protocol).holds_out
            by_people = held_out in ("person", None) and not identification
            settings = {"by_people": by_people, "fraction": validation_fraction(method, config), "seed": config.seed}
            fold = training_fold(table, np.arange(len(table)), "final", held_out=held_out or "trial", **settings)
            return design, [fold]
        strict = design.is_trait and design.exceptions and first_release
        used = dataclasses.replace(design, label_level="trial") if strict else design
        folds = _folds(config, protocol, table, used, method, sketch=sketch)
        return design_under(design, protocol, folds, table), folds

    if inputs:
        trials, windowing = inputs.trials, inputs.windowing
    else:
        trials = with_source_keys(open_labelled(config, is_begun=is_begun))
        divide(trials, sketch=True)  # A wrong protocol is refused before the slow steps.
        trials, windowing = preprocess_and_cut(config, trials)
    method = method_of(config, features=True) if trials.features else method
    (design, folds), table, pipeline = divide(trials), trials.table, Pipeline.of(config.data)
    repeats = [] if final else range(1, config.protocol.permutations + 1)
    permutations = [_permuted_folds(config, protocol, table, design, method, number) for number in repeats]
    all_folds = [fold for repeat in (folds, *permutations) for fold in repeat]

    study = Study(trials, windowing, design, str(config.data.source))
    method, notes = method.prepare(study, all_folds)
    exposures = [method.reads(study, fold) | pipeline.reads(design.groups["session"], fold.rows) for fold in all_folds]
    findings = study.audit.judge(all_folds, exposures)

    validated = any(len(fold.validation) for fold in folds)
    notes += unused_notes(method, config, given, validated=validated, features=trials.features)
    notes += fold_notes(table, folds, has_epochs=chooses_epoch(method, config))
    notes += [] if final else design_notes(table, findings.design)
    study = dataclasses.replace(study, trials=trials.with_notes(*notes), design=findings.design)
    description = {
        "config": as_json(config.to_dict()),
        "simulated": trials.simulated,
        **findings.marks(),
        "design": findings.design.to_stored()[0],
        "validated": validated,
        "threshold": applied_threshold(config),
        **describe_models(method, study, folds[0]),
    }
    if start := starts_digest(method):
        seen = Seen.in_common(list({exposure.seen for exposure in exposures}))
        seen = dataclasses.replace(seen, complete=seen.complete and not findings.unverified)
        description["start"] = {"digest": start, "seen": seen.to_stored()}
    labelled = [exposure.labelled for exposure in exposures[: len(folds)]]
    return Plan(config, study, folds, permutations, method, labelled, description)


def folds_of(
    section: ConfigDict | dict[str, Any], protocol: str | Protocol, table: pd.DataFrame, design: Design, **options: Any
) -> list[Fold]:
    """Returns a protocol's folds with a config's keys under `protocol`, for a run and for `WindowedData.splits`."""
    keys = {key: section[key] for key in ("test_subjects", "num_folds", "balance", "allow_confounded")}
    train_trials = section.get("train_trials")  # Data that an earlier release pickled have none.
    return make_folds(table, protocol, design=design, train_trials=train_trials, **keys, **options)


def _folds(
    config: ConfigDict,
    protocol: str | Protocol,
    table: pd.DataFrame,
    design: Design,
    method: Method,
    *,
    sketch: bool = False,
) -> list[Fold]:
    # Where the test labels are hidden, the validation scores are all that there is to show.
    fraction = validation_fraction(method, config, needed=not is_labelled(table["label"]).all())
    return folds_of(
        config.protocol, protocol, table, design, seed=config.seed, validation_fraction=fraction, sketch=sketch
    )


def _permuted_folds(
    config: ConfigDict, protocol: str | Protocol, table: pd.DataFrame, design: Design, method: Method, number: int
) -> list[Fold]:
    """The folds are drawn anew, because validation sets and strata depend on the labels."""
    if not is_labelled(table["label"]).all():
        raise UserError("The test labels are hidden, so there is no score to test. Set protocol.permutations to 0.")
    labels = permute_labels(table, design, np.random.default_rng([config.seed, number]))
    # The labels are part of the name, so that a checkpoint is never taken for that of other labels.
    name = f"{PERMUTED} {number}-{digest(labels)[:8]}"
    folds = _folds(config, protocol, table.assign(label=labels), design, method)
    return [dataclasses.replace(fold, name=f"{name}/{fold.name}", labels=labels) for fold in folds]
