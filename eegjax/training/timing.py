"""Estimating a cohort's time from a few of its own steps."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eegjax.training.cohort import group_constants, lift_learner
from eegjax.training.feed import Feed
from eegjax.training.learner import Learner

_MEASURED_STEPS = 8


def estimate_seconds(learner: Learner, feed: Feed) -> float:
    """Returns the time to compile, train and validate. A group takes as long as its member with the most steps."""
    layout, groups = feed.layout, feed.layout.split(feed.members)
    init, epoch, predict, _ = lift_learner(learner, layout)
    constants = group_constants(learner, feed.load(groups[0]), groups[0])
    state, (signal, batches) = init(constants), next(feed.training(1))
    steps = min(_MEASURED_STEPS, batches.starts.shape[1], feed.count_steps(groups[0][0], "train"))
    batches, first = batches._replace(used=layout.stack([np.int32(steps)])), layout.stack([np.int32(1)])
    runs = {
        "train": lambda: epoch(signal, constants, state, batches, first),
        "validation": lambda: predict(signal, learner.learned(state, constants), batches),
    }
    total = 0.0
    for side, run in runs.items():
        cold, warm = _seconds(run), min(_seconds(run), _seconds(run))
        needed = learner.epochs * sum(max(feed.count_steps(member, side) for member in own) for own in groups)
        total += cold + needed * warm / steps
    return total


def _seconds(run: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - started
