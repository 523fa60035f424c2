"""The members that are on the devices together."""

import operator
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array

from eegjax.data.windows import Windows
from eegjax.models.calling import Variables
from eegjax.training.feed import Chunk
from eegjax.training.member import Member, Outcome, Snapshot
from eegjax.training.network import EpochRecord, State
from eegjax.training.program import Program


class Group:
    """Members with their data on the devices, and how far they have come. Spare places get no windows.

    Args:
        snapshots: Where to go on from, for each member and all after the same epoch. Without them, training begins.
    """

    def __init__(self, program: Program, members: Sequence[Member], snapshots: Sequence[Snapshot] = ()) -> None:
        self._program, self._members = program, members
        task, layout = program.task, program.layout
        program.feed.load(members)
        self._labels = [member.fold.labels_in(task.trials.table) for member in members]
        self._validation = [task.windowing.cut(task.trials, member.fold.validation) for member in members]
        self._traits = layout.stack([program.traits(member) for member in members])
        size = program.predict_steps * task.settings.batch_size
        self._targets = layout.stack(
            [
                task.settings.criterion.targets(task.trials, member.fold, windows, size=size)
                for member, windows in zip(members, self._validation, strict=True)
            ]
        )
        self._resident_validation = None if layout.streamed else list(self._held_out(self._validation))

        self.state: State = program.init(self._traits)
        if members[0].start is not None:
            self.state = self.state._replace(
                variables=layout.stack([own.start and own.start["variables"] for own in members])
            )
        self._records: list[EpochRecord] = []
        if snapshots:
            paths, structure = jax.tree.flatten_with_path(self.state)
            leaves = ([own.state[_name(path)] for path, _ in paths] for own in snapshots)
            self.state = layout.stack([jax.tree.unflatten(structure, own) for own in leaves])
            history = [np.stack([own.history[field] for own in snapshots], axis=1) for field in EpochRecord._fields]
            self._records = [EpochRecord(*epoch) for epoch in zip(*history, strict=True)]

    @property
    def epochs_done(self) -> int:
        return len(self._records)

    def run_epoch(self) -> None:
        """Starts the next epoch and its validation, and waits for the one before: the host works one epoch ahead."""
        program, epoch = self._program, self.epochs_done + 1
        self.train([program.task.epoch_windows(member, epoch) for member in self._members], epoch)
        logits = self._predict(self.state.variables, self._resident_validation or self._held_out(self._validation))
        self.state, record = program.end_epoch(
            self.state, logits, self._targets, program.layout.stack([np.int32(epoch)])
        )
        self._fetch_last_record()
        self._records.append(record)

    def train(self, windows: Sequence[Windows], epoch: int) -> None:
        """Starts one pass of each member over its windows, at that epoch's learning rate."""
        program, settings = self._program, self._program.task.settings
        rates = program.layout.stack(
            [np.float32(own.learning_rate * settings.rate_factor(epoch)) for own in self._members]
        )
        chunks = program.feed.chunks(
            windows, steps=program.train_steps, batch_size=settings.batch_size, labels=self._labels
        )
        for signal, batches in chunks:
            self._pace(self.state.step)
            self.state = program.train(signal, self._traits, self.state, batches, rates)

    def logits(self, windows: Sequence[Windows]) -> list[np.ndarray]:
        """Returns each member's logits for its windows, from its best epoch. No label is read."""
        chunks = self._program.layout.fetch(self._predict(self.state.best.variables, self._held_out(windows)))
        logits = np.concatenate(chunks, axis=1)
        return [np.concatenate(logits[slot])[: len(own)] for slot, own in enumerate(windows)]

    def snapshots(self) -> list[Snapshot]:
        """Returns everything from which each member can go on."""
        paths = jax.tree.leaves_with_path(self._program.layout.fetch(self.state))
        return [
            Snapshot({_name(path): leaf[slot, ...] for path, leaf in paths}, history)
            for slot, history in enumerate(self._histories())
        ]

    def outcomes(self) -> Iterator[Outcome]:
        """Yields the outcomes. This is the only time that test windows are read, and their labels never are."""
        task = self._program.task
        tests = self.logits([task.windowing.cut(task.trials, member.fold.test) for member in self._members])
        validations = self.logits(self._validation)
        fetched = self._program.layout.fetch((self.state.best, self._traits))
        for slot, history in enumerate(self._histories()):
            best, traits = jax.tree.map(operator.itemgetter(slot), fetched)
            diverged = np.isnan(history["train_loss"])
            # If no epoch was finite, the initial weights must not pass for a result.
            factor = np.float32(1 if best.epoch else np.nan)
            yield Outcome(
                validation_logits=validations[slot] * factor,
                test_logits=tests[slot] * factor,
                fitted={"variables": best.variables, "mean": traits.mean, "std": traits.std},
                history=history,
                best_epoch=int(best.epoch),
                diverged_epoch=int(diverged.argmax()) + 1 if diverged.any() else 0,
            )

    def _held_out(self, windows: Sequence[Windows]) -> Iterator[Chunk]:
        steps, batch_size = self._program.predict_steps, self._program.task.settings.batch_size
        return self._program.feed.chunks(windows, steps=steps, batch_size=batch_size)

    def _predict(self, variables: Variables, chunks: Iterator[Chunk] | list[Chunk]) -> list[Array]:
        logits: list[Array] = []
        for signal, batches in chunks:
            self._pace(logits[-1:])
            logits.append(self._program.predict(signal, self._traits, variables, batches))
        return logits

    def _pace(self, previous: object) -> None:
        """Waits for the chunk before, or a streaming host would queue the whole corpus on the devices."""
        if self._program.layout.streamed:
            jax.block_until_ready(previous)

    def _fetch_last_record(self) -> None:
        if self._records and isinstance(self._records[-1].train_loss, jax.Array):
            record = self._program.layout.fetch(self._records[-1])
            self._records[-1] = EpochRecord(*(values[: len(self._members)] for values in record))

    def _histories(self) -> list[dict[str, np.ndarray]]:
        self._fetch_last_record()
        fields: np.ndarray = np.array(self._records).transpose(2, 1, 0)
        return [dict(zip(EpochRecord._fields, own, strict=True)) for own in fields]


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
