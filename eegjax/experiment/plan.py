"""Everything that is decided, and can be refused, before training starts."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.data.pipeline import SCALINGS, Pipeline
from eegjax.data.targets import require_classes
from eegjax.data.trials import UNLABELLED, Trials
from eegjax.data.windows import Windowing, drop_short_trials
from eegjax.errors import UserError, require_choice
from eegjax.experiment.folding import permuted_folds, protocol_folds, untested_fold
from eegjax.experiment.loading import open_labelled, with_health_notes
from eegjax.models.registry import find_network, has_epochs
from eegjax.splits import PROTOCOLS, Design, Fold, design_notes, design_under, fold_notes
from eegjax.training.candidates import COMBINE, Candidate, list_candidates
from eegjax.training.devices import PARALLEL
from eegjax.training.inputs import Inputs, prepare_inputs
from eegjax.training.network import PRECISIONS
from eegjax.training.selection import CRITERIA, LEVELS, VOTES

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
    """Preprocessed, labelled trials, their windows and folds, and what is to be trained on them.

    Attributes:
        inputs: For each candidate. Those that differ only in how they train share one object.
        permutations: The folds of each repeat on permuted labels.
    """

    trials: Trials
    windowing: Windowing
    design: Design
    folds: Sequence[Fold]
    candidates: Sequence[Candidate]
    inputs: Sequence[Inputs]
    permutations: Sequence[Sequence[Fold]] = ()

    @property
    def all_folds(self) -> list[Fold]:
        return [fold for folds in (self.folds, *self.permutations) for fold in folds]

    @property
    def ch_names(self) -> tuple[str, ...]:
        """The channels that any candidate reads; in its own order if all agree."""
        orders = {own.trials.ch_names for own in self.inputs}
        return orders.pop() if len(orders) == 1 else self.trials.ch_names

    @property
    def test_is_hidden(self) -> bool:
        """Whether the test trials have no labels, as in a running challenge."""
        return bool((self.trials.table["label"] == UNLABELLED).any())


def make_plan(config: ConfigDict, *, final: bool = False, forgive_exceptions: bool = True) -> Plan:
    """Returns the plan of a resolved config. The `final` one has a single fold, of all labelled trials.

    Args:
        forgive_exceptions: Whether folds treat a label as the person's although a few trials differ. Those of the
            first release did not.
    """
    candidates = checked_candidates(config)
    trials = open_labelled(config)
    # Preprocessing gives new keys, which change with the libraries' versions. A run's identity must not.
    trials = dataclasses.replace(trials, table=trials.table.assign(source_key=trials.table["key"]))

    def divide(trials: Trials) -> tuple[Design, list[Fold]]:
        require_classes(trials)
        table = trials.table
        design = Design.of(table, identification=config.data.target == "subject")
        if final:
            return design, [untested_fold(config, table, np.arange(len(table)), candidates, "final")]
        strict = design.is_trait and design.exceptions and not forgive_exceptions
        folds = protocol_folds(
            config, table, dataclasses.replace(design, label_level="trial") if strict else design, candidates
        )
        return design_under(design, config.protocol.name, folds, table), folds

    divide(trials)  # An unsuitable protocol is refused before the slow steps.
    trials, windowing = preprocess_and_cut(config, trials)
    design, folds = divide(trials)
    permutations = [] if final else permuted_folds(config, trials.table, design, candidates)
    any_epochs = any(has_epochs(find_network(candidate.model)) for candidate in candidates)
    trials = trials.with_notes(*fold_notes(trials.table, folds, has_epochs=any_epochs))
    trials = trials if final else trials.with_notes(*design_notes(trials.table, design))
    return Plan(trials, windowing, design, folds, candidates, inputs_of(candidates, trials, windowing), permutations)


def checked_candidates(config: ConfigDict) -> list[Candidate]:
    """Returns the candidates, after the checks that need no data."""
    for key, choices in _CHOICES.items():
        require_choice(f"value of {key}", config[key], choices)
    if config.cohort.parallel == "pmap" and jax.process_count() > 1:
        raise UserError("cohort.parallel='pmap' works on one host only. Use 'shard_map'.")
    if config.data.target == "subject" and Pipeline.of(config.data).transductive:
        raise UserError(
            "Adapting to each subject would use the very ids that are predicted. Unset data.align and data.scaling."
        )
    return list_candidates(config)


def preprocess_and_cut(config: ConfigDict, trials: Trials) -> tuple[Trials, Windowing]:
    """Returns the preprocessed trials that hold a window, and how they are cut."""
    data, trials = config.data, Pipeline.of(config.data).apply(with_health_notes(trials))
    windowing = Windowing.from_seconds(data.window_seconds, overlap_seconds=data.overlap_seconds, sfreq=trials.sfreq)
    shortest = trials.table.loc[trials.table["label"] == UNLABELLED, "num_samples"].min()
    if shortest < windowing.length:
        raise UserError(
            f"A submission needs an answer for every test trial, and the shortest lasts {shortest / trials.sfreq:g} s. "
            "Lower data.window_seconds."
        )
    return drop_short_trials(trials, windowing), windowing


def inputs_of(candidates: Sequence[Candidate], trials: Trials, windowing: Windowing) -> list[Inputs]:
    """Returns each candidate's network and data."""
    distinct = {repr((own.model, own.options)): own for own in candidates}
    inputs = {key: prepare_inputs(own.model, own.options, trials, windowing) for key, own in distinct.items()}
    return [inputs[repr((own.model, own.options))] for own in candidates]
