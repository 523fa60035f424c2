"""Estimating a cohort's time from a few of its own steps."""

import timeit

import jax
import numpy as np

from eegjax.methods.network.cohort import lift_network, wave_constants
from eegjax.methods.network.feed import Feed
from eegjax.methods.network.training import NetworkMethod

_MEASURED_STEPS = 8


def estimate_seconds(network: NetworkMethod, feed: Feed) -> float:
    """Returns the time to compile, train and validate. A wave takes as long as its member with the most steps."""
    layout, waves = feed.layout, feed.layout.split(feed.members)
    init, epoch, predict, *_ = lift_network(network, layout)
    constants = wave_constants(network, feed.load(waves[0]), waves[0])
    state, (signal, batches) = init(constants), next(feed.training(1))
    steps = min(_MEASURED_STEPS, batches.starts.shape[1], feed.count_steps(waves[0][0], "train"))
    batches, first = batches._replace(used=layout.stack([np.int32(steps)])), layout.stack([np.int32(1)])
    learned = {"variables": state.variables, **constants.scaling}
    runs = {
        "train": lambda: jax.block_until_ready(epoch(signal, constants, state, batches, first)),
        "validation": lambda: jax.block_until_ready(predict(signal, learned, batches)),
    }
    total = 0.0
    for side, run in runs.items():
        cold, *warm = timeit.repeat(run, repeat=3, number=1)
        needed = network.epochs * sum(max(feed.count_steps(member, side) for member in wave) for wave in waves)
        total += cold + needed * min(warm) / steps
    return total
