"""The members that are on the devices together."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from eegjax.data.windows import Windows
from eegjax.training.feed import Feed
from eegjax.training.member import Member, Outcome
from eegjax.training.program import Program
from eegjax.training.selection import Targets
from eegjax.training.step import Batches, EpochRecord, State, Traits


class Group:
    """Members with their data on the devices. Spare places repeat the last member, and get no windows."""

    def __init__(self, program: Program, members: Sequence[Member]) -> None:
        self._program, self._members = program, members
        self._feed = Feed(program.trials, members, program.layout, capacity=program.capacity)
        self._train, self._validation, self._test = (
            [program.windowing.cut(program.trials, getattr(member.fold, side)) for member in members]
            for side in ("train", "validation", "test")
        )
        scalings = [program.scaling(member.fold.train) for member in members]
        traits = [
            (member.key_data, mean, std, np.float32(member.weight_decay))
            for member, (mean, std) in zip(members, scalings, strict=True)
        ]
        self._traits = Traits(*self._stack(traits))
        self._validation_batches = self._batches(self._validation, program.predict_steps, labelled=True)
        labels, valid = jax.device_get((self._validation_batches.labels, self._validation_batches.valid))
        self._targets = Targets(*self._stack(list(zip(map(np.ravel, labels), map(np.ravel, valid), strict=True))))

    def initial_state(self) -> State:
        """Returns the state before the first epoch."""
        return self._program.init(self._traits)

    def train_epoch(self, state: State, epoch: int) -> State:
        """Returns the state after each member has seen its training windows once, in an order of its own."""
        shuffled = []
        for member, windows in zip(self._members, self._train, strict=True):
            order = np.random.default_rng([*member.key_data, epoch]).permutation(len(windows))
            shuffled.append(Windows(windows.rows[order], windows.starts[order]))
        batches = self._batches(shuffled, self._program.train_steps, labelled=True)
        factor = self._program.settings.rate_factor(epoch)
        rates = self._stack([np.float32(member.learning_rate * factor) for member in self._members])
        return self._program.train(self._feed.signal, self._traits, state, batches, rates)

    def validate(self, state: State, epoch: int) -> tuple[State, EpochRecord]:
        """Returns the state with its best epoch brought up to date, and the epoch's record."""
        logits = self._program.predict(self._feed.signal, self._traits, state.variables, self._validation_batches)
        return self._program.end_epoch(state, logits, self._targets, self._stack([np.int32(epoch)]))

    def finish(self, state: State, records: Sequence[EpochRecord]) -> Iterator[Outcome]:
        """Yields the outcomes. This is the only time that test windows are read, and their labels never are."""
        test_batches = self._batches(self._test, self._program.predict_steps, labelled=False)
        logits = [
            self._program.predict(self._feed.signal, self._traits, state.best.variables, batches)
            for batches in (self._validation_batches, test_batches)
        ]
        history = jax.tree.map(lambda *epochs: np.stack(epochs, axis=1), *records)
        everything = jax.device_get((state.best, self._traits, history, *logits))
        for slot in range(len(self._members)):
            best, traits, own, validation, test = jax.tree.map(operator.itemgetter(slot), everything)
            diverged = np.isnan(own.train_loss)
            if not best.epoch:  # No epoch was finite, and the initial weights must not pass for a result.
                validation, test = np.full_like(validation, np.nan), np.full_like(test, np.nan)
            yield Outcome(
                validation_logits=np.concatenate(validation)[: len(self._validation[slot])],
                test_logits=np.concatenate(test)[: len(self._test[slot])],
                fitted={"variables": best.variables, "mean": traits.mean, "std": traits.std},
                history=own._asdict(),
                best_epoch=int(best.epoch),
                diverged_epoch=int(diverged.argmax()) + 1 if diverged.any() else 0,
            )

    def _batches(self, windows: list[Windows], steps: int, *, labelled: bool) -> Batches:
        return self._feed.batches(windows, steps=steps, batch_size=self._program.settings.batch_size, labelled=labelled)

    def _stack(self, per_member: list[Any]) -> Any:
        return self._program.layout.stack(per_member + per_member[-1:] * (self._program.layout.size - len(per_member)))
