"""Everything that is decided, and can be refused, before training starts."""

import dataclasses
from collections.abc import Sequence

import jax
from ml_collections import ConfigDict

from eegjax.data.preprocessing import preprocess
from eegjax.data.scaling import scale_each_trial
from eegjax.data.targets import assign_labels
from eegjax.data.trials import UNLABELLED, Trials
from eegjax.data.windows import Windowing, drop_short_trials
from eegjax.errors import UserError, require_choice
from eegjax.experiment.candidates import Candidate, list_candidates
from eegjax.experiment.loading import open_trials, threshold_of, with_health_notes
from eegjax.models.convex import ConvexModel
from eegjax.models.registry import find_network, has_epochs
from eegjax.progress import progress_bar
from eegjax.splits import PROTOCOLS, Fold, fold_notes, make_folds
from eegjax.training.devices import PARALLEL
from eegjax.training.inputs import Inputs, prepare_inputs
from eegjax.training.selection import CRITERIA, LEVELS, VOTES
from eegjax.training.step import PRECISIONS

_CHOICES = {
    "data.scaling": ("training", "trial"),
    "protocol.vote": VOTES,
    "train.select_by": CRITERIA,
    "train.select_per": LEVELS,
    "train.precision": PRECISIONS,
    "cohort.parallel": PARALLEL,
}
_FILTER_KEYS = ("sfreq", "l_freq", "h_freq", "notch_freq", "start_seconds", "stop_seconds")


@dataclasses.dataclass(frozen=True)
class Plan:
    """Preprocessed, labelled trials, their windows and folds, and what is to be trained on them.

    Attributes:
        inputs: For each candidate. Those that differ only in how they train share one object.
    """

    trials: Trials
    windowing: Windowing
    folds: Sequence[Fold]
    candidates: Sequence[Candidate]
    inputs: Sequence[Inputs]

    @property
    def test_is_hidden(self) -> bool:
        """Whether the test trials have no labels, as in a running challenge."""
        return _has_hidden_test(self.trials)


def make_plan(config: ConfigDict) -> Plan:
    """Returns the plan of a resolved config."""
    candidates = list_candidates(config)
    _check_choices(config)
    keep_hidden_test = config.protocol.name == "fixed" and not config.protocol.test_subjects
    trials = assign_labels(
        open_trials(config),
        target=config.data.target,
        threshold=threshold_of(config),
        keep_hidden_test=keep_hidden_test,
    )
    _make_folds(config, trials, candidates)  # An unsuitable protocol is refused before the slow preprocessing.
    trials = prepare_signals(config, with_health_notes(trials))
    windowing = Windowing.from_seconds(
        config.data.window_seconds, overlap_seconds=config.data.overlap_seconds, sfreq=trials.sfreq
    )
    _require_a_window_per_answer(trials, windowing)
    trials = drop_short_trials(trials, windowing)
    folds = _make_folds(config, trials, candidates)
    any_epochs = any(has_epochs(find_network(candidate.model)) for candidate in candidates)
    trials = trials.with_notes(*fold_notes(trials.table, folds, has_epochs=any_epochs))

    distinct = {repr((own.model, own.options)): own for own in candidates}
    inputs = {key: prepare_inputs(own.model, own.options, trials, windowing) for key, own in distinct.items()}
    return Plan(trials, windowing, folds, candidates, [inputs[repr((own.model, own.options))] for own in candidates])


def prepare_signals(config: ConfigDict, trials: Trials) -> Trials:
    """Returns the trials after every step that treats each trial alone."""
    settings = {key: config.data[key] for key in _FILTER_KEYS}
    if not trials.features:
        with progress_bar("Preprocessing") as progress:
            trials = preprocess(trials, **settings, progress=progress)
    elif given := [key for key, value in settings.items() if value]:
        raise UserError(
            f"{config.data.dataset} holds features, which cannot be filtered, cropped or resampled. "
            f"Start from the config 'smile', which leaves out data.{given[0]}."
        )
    return scale_each_trial(trials) if config.data.scaling == "trial" else trials


def _check_choices(config: ConfigDict) -> None:
    require_choice("protocol", config.protocol.name, PROTOCOLS)
    for key, choices in _CHOICES.items():
        require_choice(f"value of {key}", config[key], choices)
    if config.cohort.parallel == "pmap" and jax.process_count() > 1:
        raise UserError("cohort.parallel='pmap' works on one host only. Use 'shard_map'.")


def _has_hidden_test(trials: Trials) -> bool:
    return bool((trials.table["label"] == UNLABELLED).any())


def _require_a_window_per_answer(trials: Trials, windowing: Windowing) -> None:
    shortest = trials.table.loc[trials.table["label"] == UNLABELLED, "num_samples"].min()
    if shortest < windowing.length:
        raise UserError(
            f"A submission needs an answer for every test trial, and the shortest lasts {shortest / trials.sfreq:g} s. "
            "Lower data.window_seconds."
        )


def _make_folds(config: ConfigDict, trials: Trials, candidates: Sequence[Candidate]) -> list[Fold]:
    kinds = [find_network(candidate.model) for candidate in candidates]
    searching = len(candidates) > 1
    # A convex model has no epoch to choose, so it fits the trials that would be held out for validation as well.
    convex = all(kind is not None and issubclass(kind, ConvexModel) for kind in kinds)
    validated = searching or _has_hidden_test(trials) or not convex
    folds = make_folds(
        trials.table,
        config.protocol.name,
        validation_fraction=config.protocol.validation_fraction if validated else 0,
        test_subjects=config.protocol.test_subjects,
        num_folds=config.protocol.num_folds,
        identification=config.data.target == "subject",
        seed=config.seed,
    )
    if searching and (bare := [fold.name for fold in folds if not len(fold.validation)]):
        raise UserError(
            f"The config lists {len(candidates)} candidates, but fold {bare[0]!r} has no validation trials to choose "
            "on. Give each key one value, or raise protocol.validation_fraction if a class has trials to spare."
        )
    return folds
