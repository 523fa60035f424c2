"""Getting windows to the devices: the signal once and then indices into it, or a few steps' windows at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, Shaped

from eegjax.data.adaptation import session_numbers
from eegjax.data.scaling import ChannelStatistics
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing, Windows, read_windows
from eegjax.methods.devices import Layout
from eegjax.methods.method import Learned, Member
from eegjax.methods.network.gather import BLOCK, Signal, in_blocks
from eegjax.methods.network.losses import Batch
from eegjax.splits.design import Rows, numbered
from eegjax.target import Labels
from eegjax.target.numbers import SCALE, scaled

T = TypeVar("T")
Wave = Sequence[Member | None]  # The member in each place on the devices, or None where that is free.

STREAMED_STEPS = 4

_LEAST_SAMPLES, _LEAST_STEPS = 2**16, 16
_NO_WINDOWS = Windows(np.empty(0, int), np.empty(0, int))


class Batches(NamedTuple):
    """Windows as start indices into the signal. Only the first `used` steps run; the rest keep shapes static."""

    starts: Int[Array, "step batch"]
    labels: Shaped[Array, "step batch"]
    people: Int[Array, "step batch"]
    sessions: Int[Array, "step batch"]
    valid: Bool[Array, "step batch"]
    used: Int[Array, ""]

    def fold(self, step: Callable[["Batches", T, Array], T], start: T) -> T:
        """Returns the carry after `step(batch, carry, index)` of each used step, which may differ under `vmap`."""

        def body(index: Array, carry: T) -> T:
            return step(Batches._make([*(field[index] for field in self[:-1]), self.used]), carry, index)

        if len(self.starts) == 1:
            return optax.tree.where(self.used > 0, body(jnp.int32(0), start), start)
        return jax.lax.fori_loop(0, self.used, body, start)


@dataclasses.dataclass
class Feed:
    """A cohort's windows, one wave of members at a time.

    Shapes are padded to those of the largest member, finished or not. So one compilation serves all folds, and a
    resumed run computes the very same numbers.

    Attributes:
        members: They are put in the order of training: person by person, and neighbours have about as many steps.
        draw: Returns what a member trains on in an epoch.
        on_grid: Whether training windows begin only where `windowing` cuts them, unlike random crops.
        hands_over: Whether members stop at different times, so that a device may hold some that are no neighbours.
    """

    trials: Trials
    windowing: Windowing
    members: Sequence[Member]
    layout: Layout
    draw: Callable[[Member, int], Windows]
    batch_size: int
    on_grid: bool = True
    hands_over: bool = False

    def __post_init__(self) -> None:
        table, self.statistics = self.trials.table, ChannelStatistics(self.trials)
        self._lengths = self.room(table["num_samples"].to_numpy())
        self._people, self.sessions = numbered(table["dataset"], table["subject"]), session_numbers(table)
        self._target, self._window_counts = self.trials.target, self.windowing.counts(self.trials)
        self._label_type = f"{self.trials.labels.dtype.kind}4"
        self._counted: dict[tuple[str, str], int] = {}
        alike = itertools.groupby(self.members, lambda one: (one.fold.labels is None, rows_needed([one]).tobytes()))
        self.members = [member for _, run in alike for member in self._by_person_and_steps(run)]
        self.steps = {"train": max(self.count_steps(member, "train") for member in self.members)}
        for side in ("validation", "test"):
            self.steps[side] = max(1, *(self.count_steps(member, side) for member in self.members))
        self.chunk_steps = 1 if self.layout.stepwise else STREAMED_STEPS if self.layout.streamed else None
        if self.chunk_steps is None:  # Then unused steps cost nothing, and validation and test share a program.
            held_out = _bucket(max(self.steps["validation"], self.steps["test"]), _LEAST_STEPS)
            self.steps = {"train": _bucket(self.steps["train"], _LEAST_STEPS), "validation": held_out, "test": held_out}
        self._wave: Wave = ()
        self._loaded: list[bytes] = []
        self._signal: Signal | None = None
        self._validation: list[tuple[Signal, Batches]] = []
        self._offsets = np.zeros((self.layout.size // self.layout.width, len(table)), int)

    def windows(self, member: Member | None, side: str) -> Windows:
        """Returns the windows of one side of a member's fold. Those of training are the first epoch's."""
        if member is None:
            return _NO_WINDOWS
        return self.draw(member, 1) if side == "train" else self.windowing.cut(self.trials, getattr(member.fold, side))

    def label_scale(self, member: Member) -> Learned:
        """Returns what a member's labels are scaled by: that of its start, or else that of its training windows."""
        if member.start and SCALE in member.start:
            return {SCALE: member.start[SCALE]}
        rows = member.fold.train
        return self._target.scale(member.fold.labels_in(self.trials.table)[rows], self._window_counts[rows])

    def labels(self, member: Member) -> Labels:
        """Returns each trial's label as the member is trained on it."""
        return scaled(member.fold.labels_in(self.trials.table), self.label_scale(member))

    def count_steps(self, member: Member, side: str) -> int:
        """Returns the batches in one pass over a side."""
        if (key := (member.name, side)) not in self._counted:
            self._counted[key] = -(-len(self.windows(member, side)) // self.batch_size)
        return self._counted[key]

    @functools.cached_property
    def capacity(self) -> int:
        """The samples that a device needs room for: enough for any `width` neighbouring members."""
        needed, width = [rows_needed([member]) for member in self.members], self.layout.width
        users, most = np.zeros(len(self.trials), int), 0
        for index, rows in enumerate(needed):
            users[rows] += 1
            if index >= width:
                users[needed[index - width]] -= 1
            most = max(most, int(self._lengths[users > 0].sum()))
        if self.hands_over and width > 1:  # Room for a straggler's trials, beside those of the next members.
            most = min(2 * most, int(self._lengths[rows_needed(self.members)].sum()))
        return _bucket(most, _LEAST_SAMPLES)

    def filled(self, wave: Wave, unfinished: Sequence[Member]) -> Wave:
        """Returns the wave with the next members in its free places, as far as a device has room for their trials."""
        wave, width = [*wave, *[None] * (self.layout.size - len(wave))], self.layout.width
        placed = {member.name for member in wave if member}
        waiting = [member for member in reversed(unfinished) if member.name not in placed]
        for slot, member in enumerate(wave):
            if member is None and waiting:
                rows = rows_needed([*wave[slot - slot % width :][:width], waiting[-1]])
                if self.layout.streamed or self._lengths[rows].sum() <= self.capacity:
                    wave[slot] = waiting.pop()
        return wave

    def signal_shape(self) -> Signal:
        """Returns the signal of one device, with a shape in place of its samples."""
        streamed = self.layout.width * (self.chunk_steps or 0) * self.batch_size * self.room(self.windowing.length)
        samples, channels = streamed if self.layout.streamed else self.capacity, len(self.trials.ch_names)
        shape = (samples // BLOCK, channels, BLOCK) if self.layout.blocked else (samples, channels)
        return self._as_signal(jax.ShapeDtypeStruct(shape, np.float32))

    def load(self, members: Wave) -> Self:
        """Makes these the wave that is fed. Their trials go to the devices, unless the wave before had the same."""
        self._wave, self._validation, layout = members, [], self.layout
        if layout.streamed:
            return self
        needed = [rows_needed(members[first : first + layout.width]) for first in range(0, layout.size, layout.width)]
        needed = [rows if len(rows) else next(filter(len, needed)) for rows in needed]
        if self._loaded != [rows.tobytes() for rows in needed]:
            self._signal, self._loaded = None, []  # Or two waves' signals would be in memory at once.
            for offsets, rows in zip(self._offsets, needed, strict=True):
                offsets[rows] = np.cumsum(self._lengths[rows]) - self._lengths[rows]
            rows_of = {device: needed[slots.start // layout.width] for device, slots in layout.local_slots().items()}
            distinct = {rows.tobytes(): rows for rows in rows_of.values()}
            signals = {key: self._concatenate(rows) for key, rows in distinct.items()}
            self._signal = self._place({device: signals[rows.tobytes()] for device, rows in rows_of.items()})
            self._loaded = [rows.tobytes() for rows in needed]
        self._validation = list(self.held_out("validation", members))
        return self

    def training(self, epochs: int | np.ndarray) -> Iterator[tuple[Signal, Batches]]:
        """Yields an epoch of the wave: whole, or in chunks of one or a few steps, as the layout says.

        Args:
            epochs: Its number, or each member's. A member with 0 gets no windows.
        """
        numbered_members = zip(self._wave, np.broadcast_to(epochs, len(self._wave)).tolist(), strict=True)
        windows = [self.draw(member, epoch) if member and epoch else _NO_WINDOWS for member, epoch in numbered_members]
        labels = [self.labels(member) if member else _NO_WINDOWS.rows for member in self._wave]
        return self._chunks(windows, self.steps["train"], labels)

    def run(self, predict: Callable[..., Any], learned: Learned, side: str, members: Wave) -> list[Any]:
        """Returns the outputs for each chunk of these members' validation or test windows. No label is read."""
        outputs: list[Any] = []
        for signal, batches in (side == "validation" and self._validation) or self.held_out(side, members):
            self.layout.pace(outputs[-1:])
            outputs.append(predict(signal, learned, batches))
        return outputs

    def validation_batch(self, member: Member, progress: float) -> Batch:
        """Returns what a metric knows of all of a member's validation windows."""
        rows = self.windows(member, "validation").rows
        columns = member.fold.labels_in(self.trials.table), self._people, self.sessions
        return Batch._make([*(column[rows] for column in columns), np.ones(len(rows), bool), np.float32(progress)])

    def pad(self, logits: Sequence[Float[np.ndarray, "window class"]], side: str) -> list[Array]:
        """Returns each member's logits as `run` would give them."""
        shape = (self.steps[side], self.batch_size)
        padded = (np.pad(rows, [(0, shape[0] * shape[1] - len(rows)), (0, 0)]) for rows in logits)
        return [self.layout.stack([rows.reshape(*shape, -1).astype(np.float32) for rows in padded])]

    def unpad(self, chunks: Any, side: str) -> list[Any]:
        """Returns each member's outputs from those that `run` gives."""
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self.layout.fetch(chunks))

        def of_member(slot: int, count: int) -> Any:
            return jax.tree.map(lambda leaf: np.concatenate(leaf[slot])[:count], joined)

        return [of_member(slot, len(self.windows(member, side))) for slot, member in enumerate(self._wave)]

    def held_out(self, side: str, members: Wave) -> Iterator[tuple[Signal, Batches]]:
        """Yields these members' validation or test windows, without labels."""
        return self._chunks([self.windows(member, side) for member in members], self.steps[side])

    def _by_person_and_steps(self, members: Iterable[Member]) -> list[Member]:
        """Sorts members by their steps, but keeps those together that test the same people."""
        steps = functools.partial(self.count_steps, side="train")
        by_people: dict[bytes, list[Member]] = {}
        for member in sorted(members, key=steps):
            by_people.setdefault(np.unique(self._people[member.fold.test]).tobytes(), []).append(member)
        return [member for together in by_people.values() for member in together]

    def _chunks(
        self, windows: Sequence[Windows], steps: int, labels: Sequence[np.ndarray] = ()
    ) -> Iterator[tuple[Signal, Batches]]:
        layout, batch_size, shape = self.layout, self.batch_size, (self.chunk_steps or steps, self.batch_size)
        # A last wave may not fill the devices. Its spare places get no windows, and so take no step.
        windows, size = [*windows, *[_NO_WINDOWS] * (layout.size - len(windows))], shape[0] * batch_size
        for first in range(0, steps * batch_size, size):
            parts, batches = [of_member.select(slice(first, first + size)) for of_member in windows], []
            for slot, part in enumerate(parts):
                if layout.streamed:
                    starts = (slot % layout.width * size + np.arange(len(part))) * self.room(self.windowing.length)
                else:
                    starts = self._offsets[slot // layout.width, part.rows] + part.starts
                known = labels[slot][part.rows] if slot < len(labels) else 0
                columns = starts, known, self._people[part.rows], self.sessions[part.rows]
                # A short batch is padded by repeating its windows, so that not even padding is another member's.
                types = "i4", self._label_type, "i4", "i4"
                filled = [np.resize(values, shape).astype(kind) for values, kind in zip(columns, types, strict=True)]
                valid = np.arange(size).reshape(shape) < len(part)
                batches.append(Batches._make([*filled, valid, np.int32(-(-len(part) // batch_size))]))
            local = layout.local_slots().items()
            signal = self._signal or self._place({device: self._gather(parts[slots], size) for device, slots in local})
            yield signal, layout.stack(batches)

    def room(self, samples: Any) -> Any:
        """Returns the samples that a trial or a streamed window takes up, so that the next begins with a block."""
        return samples + -samples % BLOCK if self.layout.blocked else samples

    def _as_signal(self, samples: Any) -> Signal:
        aligned = self.layout.streamed or (self.on_grid and self.windowing.stride % BLOCK == 0)
        return Signal(samples, self.windowing.length, self.layout.blocked and aligned)

    def _place(self, per_device: Mapping[jax.Device, np.ndarray]) -> Signal:
        return self._as_signal(self.layout.join(per_device))

    def _concatenate(self, rows: Rows) -> np.ndarray:
        signal = _aligned_zeros((self.capacity, len(self.trials.ch_names)))
        for row, position in zip(rows, np.cumsum(self._lengths[rows]) - self._lengths[rows], strict=True):
            trial = self.trials.readers[row]()
            signal[position : position + trial.shape[1]] = trial.T
        return in_blocks(signal) if self.layout.blocked else signal

    def _gather(self, members: Sequence[Windows], size: int) -> np.ndarray:
        """Returns the windows themselves end to end, with room for `size` of each member's."""
        length, room = self.windowing.length, self.room(self.windowing.length)
        signal = _aligned_zeros((len(members) * size * room, len(self.trials.ch_names)))
        for places, windows in zip(signal.reshape(len(members), size, room, -1), members, strict=True):
            places[: len(windows), :length] = read_windows(self.trials, windows, length).swapaxes(1, 2)
        return in_blocks(signal) if self.layout.blocked else signal


def rows_needed(members: Wave) -> Rows:
    """Returns the trials that a device needs for these members."""
    return np.unique(np.concatenate([np.empty(0, int), *(member.fold.rows for member in members if member)]))


def _bucket(size: int, least: int) -> int:
    """Rounds up by at most a sixteenth, so that runs on similar data find their program in the compilation cache."""
    return max(size + -size % 2 ** max(size.bit_length() - 5, 0), least)


def _aligned_zeros(shape: tuple[int, int]) -> np.ndarray:
    """Returns float32 zeros that start at a multiple of 64 bytes, which CPU devices then share without a copy."""
    size = shape[0] * shape[1]
    buffer = np.zeros(size + 16, np.float32)
    first = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[first : first + size].reshape(shape)
