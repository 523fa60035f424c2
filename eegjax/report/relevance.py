"""A run's first report, with the figures that need its data and models: what they rely on."""

from collections.abc import Sequence

import numpy as np

from eegjax.console import show
from eegjax.data.channels import pick_channels
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing, read_windows
from eegjax.files import write_json
from eegjax.hosts import on_leader
from eegjax.methods.method import Study
from eegjax.methods.store import Store
from eegjax.progress import working
from eegjax.report.patterns import find_patterns, is_stacked
from eegjax.report.results import Results
from eegjax.splits import Fold
from eegjax.trained import TrainedModel
from eegjax.trained.description import has_weights
from eegjax.trained.runs import model_of_folds

_FOLDS = 4
_WINDOWS = (8, 32)  # The fewest and the most in a fold.


def report_run(results: Results, study: Study, folds: Sequence[Fold], store: Store) -> None:
    """Writes a stacked model's `patterns.json`, or else `relevance.json` from a few folds, and then the report."""
    stacked, folder = is_stacked(results.summary), results.workdir
    assert folder is not None
    # A work directory may be a stranger's, so an estimator's pickle is not opened unasked.
    pickled = any(candidate.get("pickled") for candidate in results.summary["candidates"])
    has_models = has_weights(results.summary) and not (stacked or pickled)
    scored = [fold for fold in results.summary["folds"] if fold["scored"] and has_models]
    sample = [part[0] for part in np.array_split(np.array(scored), _FOLDS) if len(part)]
    models = [(folds[entry["fold"] - 1], model_of_folds(results.summary, [entry], store.learned)) for entry in sample]
    trials, windowing = pick_channels(study.trials, results.summary["ch_names"]), study.windowing

    def write() -> None:
        with working("Writing the report"):
            from eegjax.report.page import write_report  # Training need not wait for Matplotlib.

            if stacked:
                write_json(patterns := find_patterns(results, trials, windowing), folder / "patterns.json")
                strongest = [max(map(abs, row)) for row in patterns["pattern"]]
                relevance = dict(zip(patterns["channels"], strongest, strict=True))
            else:
                relevance = channel_relevance(trials, windowing, models)
            write_json(relevance, folder / "relevance.json")
            write_report(results)
        show(*(f"Warning: {text}" for text in (patterns["warnings"] if stacked else ())))

    on_leader(write)


def channel_relevance(
    trials: Trials, windowing: Windowing, models: Sequence[tuple[Fold, TrainedModel]]
) -> dict[str, float]:
    """Returns how much probability, or how far the number, moves when a channel is swapped for a training window's."""
    generator, changes = np.random.default_rng(0), []
    for fold, model in models:
        tests, others = (windowing.cut(trials, rows) for rows in (fold.test, fold.train))
        count = int(np.clip(len(tests), *_WINDOWS))
        x, donors = (
            read_windows(trials, side.select(np.resize(generator.permutation(len(side)), count)), windowing.length)
            for side in (tests, others)
        )
        model = model.calibrate(x) if model._adapts else model
        before, swaps = model._answers(x), np.eye(x.shape[1], dtype=bool)[:, None, :, None]
        # Few windows take several channels at a time, or most of each batch would be padding.
        step = _WINDOWS[1] // count
        groups = np.split(swaps, range(step, len(swaps), step))
        after = np.concatenate([model._answers(np.concatenate(np.where(swap, donors, x))) for swap in groups])
        after = after.reshape(len(swaps), count, -1)
        changes.append(np.abs(after - before).sum(2).mean(1) / min(after.shape[2], 2))
    return dict(zip(trials.ch_names, np.mean(changes, axis=0).tolist(), strict=True)) if changes else {}
