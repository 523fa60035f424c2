"""`model.adapt` for networks: every batch norm takes its statistics from one session, in training and afterwards.

In training, each batch is drawn from a single session, so the layers need no change. Afterwards, the running statistics
are replaced by those of the session that is to be classified. That reads its signal, but no label.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from eegjax.data.windows import Windows, in_batches, read_windows
from eegjax.training.devices import compiler_options
from eegjax.training.feed import Feed
from eegjax.training.learner import Learner
from eegjax.training.member import Learned, Member

BATCH = 32  # Of windows that are classified outside the trainer's own loop.


def batches_within_sessions(
    windows: Windows, sessions: Int[np.ndarray, " trial"], batch_size: int, generator: np.random.Generator
) -> Windows:
    """Returns shuffled windows as whole batches of one session each. Its first windows fill up its last batch."""
    of_window = sessions[windows.rows]
    # In the order of appearance, because a session's number depends on what else the table holds.
    places = [np.flatnonzero(of_window == own) for own in dict.fromkeys(of_window.tolist())]
    batches = np.concatenate([np.resize(own, (-(-len(own) // batch_size), batch_size)) for own in places])
    return windows.select(generator.permutation(batches).ravel())


def calibrated(learner: Learner, learned: Learned, x: Float[np.ndarray, "window channel time"]) -> Learned:
    """Returns what was learned, with the mean statistics of batches of these windows."""
    # Dealt out by their power, the batches are alike, whatever order the windows came in.
    order, count = np.argsort(x.var(2).sum(1), kind="stable"), -(-len(x) // BATCH)
    measure = compiled(Learner.batch_statistics, jax.default_backend())
    found = [
        measure(learner, learned, x[np.resize(order[first::count], BATCH)], np.arange(BATCH) < len(order[first::count]))
        for first in range(count)
    ]
    statistics = jax.tree.map(lambda *own: np.mean(own, axis=0), *found)
    return learned | {"variables": learned["variables"] | {"batch_stats": statistics}}


def adapted_logits(
    learner: Learner, learned: Learned, feed: Feed, member: Member, side: str
) -> Float[np.ndarray, "window class"]:
    """Returns the logits of the `validation` or `test` windows. Only for the second are test trials read."""
    trials, windowing, fold = feed.trials, feed.windowing, member.fold
    readable = np.arange(len(trials)) if side == "test" else np.union1d(fold.train, fold.validation)
    windows, infer = feed.windows(member, side), compiled(Learner.infer, jax.default_backend())
    logits = np.zeros((len(windows), learner.num_classes), np.float32)
    for session in np.unique(of_window := feed.sessions[windows.rows]):
        reference = windowing.cut(trials, readable[feed.sessions[readable] == session])
        own = calibrated(learner, learned, read_windows(trials, reference, windowing.length))
        x = read_windows(trials, windows.select(of_window == session), windowing.length)
        logits[of_window == session] = in_batches(functools.partial(infer, learner, own), x, BATCH)
    return logits


@functools.cache
def compiled(method: Callable[..., Any], platform: str) -> Callable[..., Array]:
    """Returns a learner's method, compiled for one device."""
    return jax.jit(method, static_argnums=0, compiler_options=compiler_options(platform))
