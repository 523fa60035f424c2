"""The learner of linear models. Their one epoch is one batch of all training windows, solved to convergence."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing, Windows
from eegjax.hosts import cpu_devices
from eegjax.models.base import EEG
from eegjax.training.devices import Placement
from eegjax.training.feed import Batches, Feed
from eegjax.training.gather import Signal
from eegjax.training.learner import Learner
from eegjax.training.member import Learned, Member

# A fold's features are solved in one piece. The limit is fixed, so that a result does not depend on the machine.
MAX_TRAINING_VALUES = 150_000_000
_PREDICTED_AT_ONCE = 1024


@dataclasses.dataclass(frozen=True, eq=False)  # It keeps the hash of `Learner`.
class LinearLearner(Learner):
    """It computes on the CPU in float64: a line search stalls in float32, and not every accelerator has float64."""

    def __post_init__(self) -> None:
        cpu_devices()  # A missing CPU back end is refused while planning, before any other candidate has trained.

    def init(self, constants: Any) -> tuple[()]:
        return ()

    def epoch(self, signal: Signal, constants: Any, state: Any, batches: Batches, number: Array) -> dict[str, Any]:
        x, valid = self.scale({}, signal.windows(batches.starts[0])), batches.valid[0]
        targets = jax.nn.one_hot(batches.labels[0], self.num_classes)
        weights = valid * (targets @ constants["class_weights"])
        variables, converged = self.network.solve(x, targets, weights, start=constants["start"])
        return {"learned": {"variables": variables}, "converged": converged}

    def scale(self, learned: Learned, x: EEG) -> EEG:
        return x.astype(float)  # The model standardises its features itself.

    def learned(self, state: dict[str, Any], constants: Any) -> Learned:
        return state["learned"]

    def best(self, state: dict[str, Any], constants: Any) -> dict[str, Any]:
        return state

    def platform(self, placement: Placement) -> str:
        return "cpu"

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        with jax.enable_x64(True), jax.default_device(cpu_devices()[0]):
            yield

    def constants(self, member: Member, feed: Feed) -> dict[str, Any]:
        weights = self.class_weights(member, feed) if self.balance_classes else np.ones(self.num_classes)
        return {"class_weights": weights, "start": member.start and member.start["variables"]}

    def feed(self, trials: Trials, windowing: Windowing, members: Sequence[Member], placement: Placement) -> Feed:
        counts = windowing.counts(trials)
        most = min(
            max(counts[own.fold.train].sum() for own in members), MAX_TRAINING_VALUES // np.prod(self.window_shape)
        )
        held_out = max(counts[rows].sum() for own in members for rows in (own.fold.validation, own.fold.test))

        def draw(member: Member, epoch: int) -> Windows:
            windows = windowing.cut(trials, member.fold.train)
            return windows if len(windows) <= most else windows.select(np.arange(most) * len(windows) // most)

        width = placement.width if self.network.batchable else 1
        layout = Placement(width, devices=cpu_devices()).layout(len(members))
        layout = dataclasses.replace(layout, streamed=True, stepwise=True)
        note = Note("skipped", f"To fit in memory, convex models were solved on {most:,} evenly spaced windows.")
        notes = {own.name: [note] for own in members if counts[own.fold.train].sum() > most}
        predict_size = int(np.clip(held_out, 1, _PREDICTED_AT_ONCE))
        return Feed(trials, windowing, members, layout, draw, int(most), predict_size, notes)
