"""Which channels a run's models rely on. It needs only their predictions, so it suits any model."""

from collections.abc import Mapping

import numpy as np

from eegjax.data.channels import pick_channels
from eegjax.data.windows import read_windows
from eegjax.experiment.plan import Plan
from eegjax.trained import TrainedModel

FOLDS = 4

_WINDOWS = 32


def channel_relevance(plan: Plan, models: Mapping[int, TrainedModel]) -> dict[str, float]:
    """Returns how much probability moves when a test window's channel is swapped for that of a training window.

    Args:
        models: By the number of their fold.
    """
    trials, generator, changes = pick_channels(plan.trials, plan.ch_names), np.random.default_rng(0), []
    for number, model in models.items():
        fold = plan.folds[number - 1]
        sides = (plan.windowing.cut(trials, rows) for rows in (fold.test, fold.train))
        x, donors = (
            read_windows(trials, own.select(generator.choice(len(own), _WINDOWS)), plan.windowing.length)
            for own in sides
        )
        before, channels = model.predict_proba(x), np.arange(x.shape[1])[:, None]
        after = np.stack([model.predict_proba(np.where(channels == own, donors, x)) for own in channels])
        changes.append(np.abs(after - before).sum(2).mean(1) / 2)
    return dict(zip(trials.ch_names, np.mean(changes, axis=0).tolist(), strict=True)) if changes else {}
