"""A run's first report, with the one figure that needs its data and models: the channels that they rely on."""

from collections.abc import Mapping

import numpy as np

from eegjax.data.channels import pick_channels
from eegjax.data.windows import read_windows
from eegjax.experiment.plan import Plan
from eegjax.files import write_json
from eegjax.hosts import on_leader
from eegjax.progress import working
from eegjax.report.results import Results
from eegjax.trained import TrainedModel
from eegjax.trained.runs import has_weights, model_of_folds
from eegjax.training.checkpoints import Checkpoints

_FOLDS = 4
_WINDOWS = (8, 32)  # The fewest and the most in a fold.


def report_run(plan: Plan, results: Results, checkpoints: Checkpoints) -> None:
    """Writes `relevance.json`, from a few evenly spread folds, and then the report."""
    folds = [fold for fold in results.summary["folds"] if fold["scored"] and has_weights(results.summary)]
    sample = [own[0] for own in np.array_split(np.array(folds), _FOLDS) if len(own)]
    models = {fold["fold"]: model_of_folds(results.summary, [fold], checkpoints.fitted) for fold in sample}

    def write() -> None:
        with working("Writing the report"):
            from eegjax.report.page import write_report  # Training need not wait for Matplotlib.

            write_json(channel_relevance(plan, models), results.workdir / "relevance.json")
            write_report(results)

    on_leader(write)


def channel_relevance(plan: Plan, models: Mapping[int, TrainedModel]) -> dict[str, float]:
    """Returns how much probability moves when a test window's channel is swapped for that of a training window.

    Args:
        models: By the number of their fold.
    """
    trials, generator, changes = pick_channels(plan.trials, plan.ch_names), np.random.default_rng(0), []
    for number, model in models.items():
        fold = plan.folds[number - 1]
        tests, others = (plan.windowing.cut(trials, rows) for rows in (fold.test, fold.train))
        count = int(np.clip(len(tests), *_WINDOWS))
        x, donors = (
            read_windows(trials, own.select(np.resize(generator.permutation(len(own)), count)), plan.windowing.length)
            for own in (tests, others)
        )
        before, swaps = model.predict_proba(x), np.eye(x.shape[1], dtype=bool)[:, None, :, None]
        # Few windows take several channels at a time, or most of each batch would be padding.
        step = _WINDOWS[1] // count
        groups = np.split(swaps, range(step, len(swaps), step))
        after = np.concatenate([model.predict_proba(np.concatenate(np.where(own, donors, x))) for own in groups])
        after = after.reshape(len(swaps), count, -1)
        changes.append(np.abs(after - before).sum(2).mean(1) / 2)
    return dict(zip(trials.ch_names, np.mean(changes, axis=0).tolist(), strict=True)) if changes else {}
