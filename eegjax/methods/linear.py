"""Linear models. Each fold is solved to convergence on all its training windows at once."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array

from eegjax.data.trials import Note
from eegjax.data.windows import in_batches, read_windows
from eegjax.hosts import cpu_devices
from eegjax.methods.devices import Layout, Placement, lift
from eegjax.methods.method import Fitted, Learned, Logits, Member, Study
from eegjax.methods.module_method import BATCH, ModuleMethod, compiled
from eegjax.methods.store import Store
from eegjax.models import calling
from eegjax.models.base import EEG
from eegjax.progress import progress_bar
from eegjax.splits import Fold

# The limit on a fold's training features is fixed, so that a result does not depend on the machine.
MAX_TRAINING_VALUES = 150_000_000


@dataclasses.dataclass(frozen=True, eq=False)  # It keeps the hash of `ModuleMethod`.
class Linear(ModuleMethod):
    """It computes on the CPU in float64: a line search stalls in float32, and not every accelerator has float64."""

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        cpu_devices()  # A missing CPU back end is refused now, before any other candidate has trained.
        return super().prepare(study, folds)

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        linear, trials, windowing = self.with_trials(study)
        counts, target = windowing.counts(trials), trials.target
        most = MAX_TRAINING_VALUES // math.prod((len(trials.ch_names), windowing.length))
        size = min(max(counts[member.fold.train].sum() for member in members), most)
        thinned = Note("skipped", f"To fit in memory, convex models were solved on {most:,} evenly spaced windows.")

        def problem(member: Member) -> tuple[Any, ...]:
            """All are padded to one size, with windows of no weight, so that they share a compiled solver."""
            windows = windowing.cut(trials, member.fold.train)
            count = min(len(windows), size)
            windows = windows.select(np.resize(np.arange(count) * len(windows) // count, size))
            labels = member.fold.labels_in(trials.table)[windows.rows]
            classes = target.classes(labels)
            weights = self.class_weights(classes[:count], target.num_outputs)[classes] * (np.arange(size) < count)
            start = member.start and member.start["variables"]
            return read_windows(trials, windows, windowing.length), target.columns(labels), weights, start

        def logits(learned: Learned, rows: np.ndarray) -> Logits:
            x = read_windows(trials, windowing.cut(trials, rows), windowing.length)
            return (linear.predict(learned, x) if len(x) else np.empty((0, target.num_outputs))).astype(np.float32)

        # One to a device, because `vmap` would batch eigendecompositions, which can deadlock.
        layout, waiting = Placement(1, devices=cpu_devices()).layout(len(members)), store.unfinished(members)
        with progress_bar(f"Solving {len(members)} x {self.name}", at_once=True) as progress:
            for number, wave in enumerate(waves := layout.split(waiting), start=1):
                with _in_float64():
                    solutions = _lift_solver(linear, layout)(*layout.stack([problem(member) for member in wave]))
                    solutions = layout.unstack(solutions, len(wave))
                for member, (variables, converged) in zip(wave, solutions, strict=True):
                    learned, fold = {"variables": variables}, member.fold
                    sides = logits(learned, fold.validation), logits(learned, fold.test)
                    notes = [thinned] if counts[fold.train].sum() > most else []
                    yield Fitted(member.name, *sides, learned, converged=bool(converged), notes=notes)
                progress(number, len(waves))

    def predict(self, learned: Learned, x: np.ndarray, reference: np.ndarray | None = None) -> Logits:
        linear, x = self.with_inputs(x)
        with _in_float64():
            return in_batches(functools.partial(compiled(Linear.logits, "cpu"), linear, learned), x, BATCH)

    def embed(self, learned: Learned, x: np.ndarray) -> np.ndarray:
        linear, x = self.with_inputs(x)
        with _in_float64():
            return in_batches(functools.partial(compiled(Linear.embedding, "cpu"), linear, learned), x, BATCH)

    def embedding(self, learned: Learned, x: EEG) -> Array:
        """Returns what `embed` does, as a pure function."""
        return calling.embed(self.module, learned["variables"], x.astype(float))

    def logits(self, learned: Learned, x: EEG) -> Array:
        return calling.infer(self.module, learned["variables"], x.astype(float))


@functools.lru_cache(maxsize=16)
def _lift_solver(linear: Linear, layout: Layout) -> Callable[..., Any]:
    def solve(x: EEG, targets: Array, weights: Array, start: calling.Variables | None) -> Any:
        return linear.module.solve(x.astype(float), targets, weights, start=start)

    return lift(solve, layout)


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    with jax.enable_x64(True), jax.default_device(cpu_devices()[0]):
        yield
