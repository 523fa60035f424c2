"""Estimating a cohort's time from a few of its own steps."""

import time
from collections.abc import Callable, Sequence

import jax

from eegjax.training.devices import Layout
from eegjax.training.group import Group
from eegjax.training.member import Member
from eegjax.training.program import Program, Task

_MEASURED_STEPS = 8


def estimate_seconds(task: Task, members: Sequence[Member], layout: Layout) -> float:
    """Returns the time to compile, train and validate. A group takes as long as its member with the most steps."""
    groups, size = layout.split(members), _MEASURED_STEPS * task.settings.batch_size
    group = Group(Program(task, members, layout), groups[0])
    windows = [task.epoch_windows(member, 1).select(slice(size)) for member in groups[0]]
    steps = -(-max(map(len, windows)) // task.settings.batch_size)

    def train() -> None:
        group.train(windows, 1)
        jax.block_until_ready(group.state)

    total = 0.0
    for side, run in {"train": train, "validation": lambda: group.logits(windows)}.items():
        cold, warm = _seconds(run), min(_seconds(run), _seconds(run))
        needed = task.settings.epochs * sum(max(task.steps(member, side) for member in own) for own in groups)
        total += cold + needed * warm / steps
    return total


def _seconds(run: Callable[[], object]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started
