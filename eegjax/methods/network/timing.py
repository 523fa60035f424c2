"""Estimating a cohort's time from a few of its own steps, whose results are thrown away."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from eegjax.hosts import on_leader
from eegjax.methods.network.feed import Batches, Feed, Wave
from eegjax.methods.network.steps import Constants, State

if TYPE_CHECKING:
    from eegjax.methods.network.training import NetworkMethod

# More steps are timed until they take this long, or would be this share of all the cohort's steps.
_ENOUGH_SECONDS, _MOST_SHARE = 1, 1 / 500
_SLOW_STEP_SECONDS = 10  # Then timing the held-out batches too would keep the user waiting.


class Pace(NamedTuple):
    """The seconds that a wave takes for a step of training, for a held-out batch, and to compile the two."""

    training: float
    held_out: float
    compiling: float

    def of_epoch(self, feed: Feed, wave: Wave) -> float:
        """Returns the seconds of one epoch with its validation."""
        return self.training * _steps(feed, wave, "train") + self.held_out * _steps(feed, wave, "validation")

    def of_members(self, feed: Feed, epochs_left: Mapping[str, int]) -> float:
        """Returns the seconds that these members need if none stops early."""
        return sum(
            max(epochs_left[member.name] for member in wave) * self.of_epoch(feed, wave)
            + self.held_out * _steps(feed, wave, "test")
            for wave in feed.layout.split([member for member in feed.members if member.name in epochs_left])
        )


def measure_pace(
    network: "NetworkMethod",
    feed: Feed,
    wave: Wave,
    programs: tuple[Callable[..., Any], ...],
    constants: Constants,
    state: State,
) -> Pace:
    """Returns the pace of the wave that is loaded. It runs the very programs that training will, for fewer steps."""
    (_, epoch, predict, *_), layout = programs, feed.layout
    repeats = network.epochs * len(layout.split(feed.members))

    def timed(call: Callable[[Batches], Any], batches: Batches, side: str) -> tuple[float, float]:
        def seconds(steps: int) -> float:
            size, began = batches.starts.shape[1], time.monotonic()
            for first in range(0, max(steps, 1), size):
                jax.block_until_ready(call(batches._replace(used=layout.stack([np.int32(min(size, steps - first))]))))
            return on_leader(lambda: time.monotonic() - began)  # All hosts have to take the same steps.

        in_epoch = max(_steps(feed, wave, side), 1)
        most, steps, cold = min(in_epoch, int(_MOST_SHARE * repeats * in_epoch)), 1, seconds(0)  # It only compiles.
        while (warm := seconds(steps)) < _ENOUGH_SECONDS and steps < most:
            steps = min(4 * steps, most)
        return warm / steps, cold

    (signal, batches), first = next(feed.training(1)), layout.stack([np.int32(1)])
    training, compiling = timed(lambda part: epoch(signal, constants, state, part, first), batches, "train")
    if network.classify:  # It has no program to time, and about two forward passes.
        return Pace(training, training, compiling)
    if training > _SLOW_STEP_SECONDS:
        return Pace(training, training / 3, compiling)
    (signal, batches), learned = next(feed.held_out("validation", wave)), {"variables": state.variables}
    held_out, more = timed(lambda part: predict(signal, learned | constants.scaling, part), batches, "validation")
    return Pace(training, held_out, compiling + more)


def _steps(feed: Feed, wave: Wave, side: str) -> int:
    """A wave takes as long as its member with the most steps, and step by step as long as the cohort's."""
    return feed.steps[side] if feed.layout.stepwise else max(feed.count_steps(one, side) for one in wave if one)
