"""The store of a run's members: Orbax checkpoints by name, so that any layout can go on from them.

Each checkpoint is a folder with some members, either finished or after some epoch. It appears by a rename and leaves
by a rename, so a run that is killed at any moment leaves only whole ones behind.
"""

import contextlib
import dataclasses
import logging
import math
import re
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from datasets_tfds.notes import add_up
from eegjax.console import show
from eegjax.data.cache import digest, discard
from eegjax.data.trials import Note
from eegjax.errors import UserError, require_known_format
from eegjax.files import without_locks
from eegjax.hosts import on_leader
from eegjax.methods.method import Fitted, Learned, Member, Method, Study

if TYPE_CHECKING:
    from eegjax.methods.forecast import Forecast

FORMAT_VERSION = 2  # In 1, all members of a checkpoint had the same `epochs_done`.

_NAME = re.compile(r"(finished|epoch-\d+)-[0-9a-f]{16}")
_PROBE = f"probe-epoch-0-{'0' * 16}"  # Never read as a checkpoint, and removed like a killed save if it is left.
_FINISHED = 2**31
_TURN = 5  # In intervals between checkpoints. Each turn loads its signal again.
_FIELDS = ("validation_logits", "test_logits", "history", "best_epoch", "diverged_epoch", "converged")


class DivergedError(UserError):
    """Every model of a run diverged."""


class _Place(NamedTuple):
    """A member's latest checkpoint."""

    epochs_done: int
    folder: str
    slot: int


class Paused(NamedTuple):
    """A network between two epochs."""

    epochs_done: int
    state: Any
    history: dict[str, np.ndarray]


class Store:
    """The checkpoints of one run. With several hosts, all make the same calls and the first reads and writes.

    Args:
        folder: With None, everything stays in memory.
        wants_models: False if only predictions are needed, so that a method may leave a large `learned` out.
        on_history: Called with each member's name and history whenever it is saved.

    Attributes:
        on_fitted: Called with each member that `fit` returns, as soon as it is fitted or read back.
        forecast: Is told how fast the members are fitted.
    """

    def __init__(
        self,
        folder: Path | None = None,
        *,
        every_seconds: float = 60,
        wants_models: bool = True,
        on_history: Callable[[str, dict[str, np.ndarray]], None] | None = None,
    ) -> None:
        self._folder, self._saves = (folder or Path()).absolute(), folder is not None
        self._on_history, self._every_seconds, self._last_save = on_history, every_seconds, time.monotonic()
        self._places: dict[str, _Place] = on_leader(self._read_index) if self._saves else {}
        self._unsaved: dict[str, Fitted] = {}
        self._begun_earlier, self._probed, self.wants_models = set(self._places), False, wants_models
        self._turn_ends, self._yielded = math.inf, set[str]()
        self.on_fitted: Callable[[Fitted], None] | None = None
        self.forecast: Forecast | None = None

    def epochs_done(self, member: Member) -> int:
        """Returns how far an unfinished member has come."""
        return self._places[member.name].epochs_done if member.name in self._places else 0

    def is_due(self) -> bool:
        """Returns whether it is time for the next checkpoint."""
        return self._saves and on_leader(lambda: time.monotonic() - self._last_save >= self._every_seconds)

    def is_turn_over(self) -> bool:
        """Returns whether another cohort waits to go on. A method may then save its members, and return early."""
        return self._turn_ends < math.inf and on_leader(lambda: time.monotonic() >= self._turn_ends)

    def holds(self, member: Member) -> bool:
        """Returns whether a member has finished, be it saved yet or not."""
        return member.name in self._yielded or self._has_finished(member.name)

    def unfinished(self, members: Sequence[Member]) -> list[Member]:
        """Returns those that are still to be fitted."""
        return [member for member in members if not self._has_finished(member.name)]

    def fit(self, method: Method, study: Study, members: Sequence[Member]) -> list[Fitted]:
        """Returns the members in their order, each read back or else fitted and saved.

        What they learned stays in the checkpoints, if there are any, as hundreds of models would fill the memory.
        """
        results = {}
        for fitted in self.fit_in_turns(study, [(method, members)]):
            results[fitted.name] = fitted
            if self.on_fitted:
                self.on_fitted(fitted)
        return [results[member.name] for member in members]

    def fit_in_turns(self, study: Study, cohorts: Sequence[tuple[Method, Sequence[Member]]]) -> Iterator[Fitted]:
        """Yields the members of all the cohorts, first those that are read back.

        Networks come last, and take turns, so that the first people finish in all cohorts before the last in any.
        """
        names = [member.name for _, members in cohorts for member in members]
        if self._begun_earlier.intersection(names):
            self._begun_earlier.clear()  # So that it is said once.
            show("Going on from the checkpoints.")
        names = list(filter(self._has_finished, names))
        for name, fields in zip(names, self._load(names, _fields_of), strict=True):
            yield Fitted(name, **fields)
        waiting = [{member.name for member in self.unfinished(members)} for _, members in cohorts]

        def rank(index: int) -> tuple[bool, float]:
            return cohorts[index][0].models()[0].has_epochs, -len(waiting[index]) / len(cohorts[index][1])

        outer_turn_ends = self._turn_ends  # Pretraining is fitted whole, within its cohort's turn.
        while indices := [index for index, left in enumerate(waiting) if left]:
            (method, members), left = cohorts[index := min(indices, key=rank)], waiting[index]
            shares = self._saves and len(indices) > 1
            self._turn_ends = time.monotonic() + _TURN * self._every_seconds if shares else math.inf
            yield from self._turn(method, study, members, left)
            if left and not self.is_turn_over():
                raise RuntimeError(f"{type(method).__name__}.fit did not yield {min(left)}.")
        self._turn_ends = outer_turn_ends

    def _turn(self, method: Method, study: Study, members: Sequence[Member], left: set[str]) -> Iterator[Fitted]:
        """Yields those of the members that are `left` as they are fitted, and takes their names out of that set."""
        if any(model.learns for model in method.models()):
            self._probe()
        tick = None
        if self.forecast and not method.models()[0].has_epochs and self.forecast.waits_for(members[0]):
            tick = self.forecast.watch(members[0], left.__len__)  # Networks time their epochs instead.
        for fitted in method.fit(study, members, self):
            self.keep([fitted])
            if fitted.name in left:
                left.remove(fitted.name)
                self._yielded.add(fitted.name)
                if tick:
                    tick(1)
                yield dataclasses.replace(fitted, learned={}) if self._saves else fitted
        self.keep([], now=True)

    def keep(self, finished: Sequence[Fitted], *, now: bool = False) -> None:
        """Takes finished members, and saves all that it holds in one checkpoint: `now`, or when one is due."""
        # A member that learns nothing is quicker to fit again than to save.
        self._unsaved |= {new.name: new for new in finished if new.learned and not self._has_finished(new.name)}
        if self._saves and self._unsaved and (now or self.is_due()):
            self._save(
                list(self._unsaved), list(map(_as_tree, self._unsaved.values())), [_FINISHED] * len(self._unsaved)
            )
            self._unsaved = {}

    def learned(self, names: Sequence[str]) -> list[Learned]:
        """Returns what these finished members have learned."""
        if not self._saves:
            return [self._unsaved[name].learned for name in names]
        if lost := [name for name in names if not self._has_finished(name)]:
            raise UserError(f"{self._folder} has no finished model of {lost[0]}. Train again with --overwrite.")
        return self._load(names, lambda tree: tree.get("fitted", {}))

    def resume(self, members: Sequence[Member], state: Any) -> dict[str, Paused]:
        """Returns where these unfinished members were saved, with states of the structure of the given one."""

        def paused(member: Member, tree: dict[str, Any]) -> Paused:
            stored = jax.tree.map_with_path(lambda path, _: tree["state"][_key(path)], state)
            return Paused(self.epochs_done(member), stored, tree["history"])

        trees = self._load([member.name for member in members], lambda tree: tree)
        return {member.name: paused(member, tree) for member, tree in zip(members, trees, strict=True)}

    def save_epoch(self, members: Mapping[str, Paused]) -> None:
        """Saves members between two epochs, and those that have finished since the last checkpoint."""
        self.keep([], now=True)
        trees = [
            {
                "state": {_key(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(state)},
                "history": {key: curve[:epochs_done] for key, curve in history.items()},
            }
            for epochs_done, state, history in members.values()
        ]
        self._save(list(members), trees, [paused.epochs_done for paused in members.values()])

    def _has_finished(self, name: str) -> bool:
        return name in self._places and self._places[name].epochs_done == _FINISHED

    def _save(self, names: list[str], trees: list[dict[str, Any]], epochs_done: list[int]) -> None:
        name = f"{'finished' if _FINISHED in epochs_done else f'epoch-{max(epochs_done)}'}-{digest(names, epochs_done)}"
        self._places |= {member: _Place(epochs_done[slot], name, slot) for slot, member in enumerate(names)}

        def write() -> None:
            metadata = {"format_version": FORMAT_VERSION, "members": names, "epochs_done": epochs_done}
            with _orbax() as orbax:
                slots = {str(slot): tree for slot, tree in enumerate(trees)}
                orbax.save(self._folder / name, slots, custom_metadata=metadata)
            self._remove_outdated()
            for member, tree in zip(names, trees, strict=True):
                if self._on_history is not None:
                    self._on_history(member, tree.get("history", {}))

        self._write(write)
        self._last_save = time.monotonic()

    def _probe(self) -> None:
        """Writes and removes a tiny checkpoint, so that a folder that takes none is found before training."""

        def write() -> None:
            is_new = not self._folder.exists()
            try:
                with _orbax() as orbax:
                    orbax.save(self._folder / _PROBE, {"0": np.zeros(1)}, force=True)
            finally:
                for path in [self._folder] if is_new else list(self._folder.glob(f"{_PROBE}*")):
                    shutil.rmtree(path, ignore_errors=True)

        if self._saves and not self._probed:
            self._write(write)
            self._probed = True

    def _write(self, write: Callable[[], None]) -> None:
        def explained() -> None:
            try:
                write()
            except Exception as error:  # TensorStore reports a full disk as a ValueError, and the cause only in words.
                if "Failed to lock file" in (cause := _cause(error)):
                    raise without_locks(self._folder.parent, cause.rpartition(": ")[2]) from error
                raise UserError(
                    f"Cannot write a checkpoint in {self._folder}: {cause}. If the disk is full, make room. "
                    "The same command then goes on from the checkpoint before."
                ) from error

        # In a thread, so that Ctrl-C lets the save finish instead of tearing down Orbax's own threads.
        with ThreadPoolExecutor(1) as pool:
            on_leader(lambda: pool.submit(explained).result())

    def _remove_outdated(self) -> None:
        current = {place.folder for place in self._places.values()}
        for path in list(self._folder.iterdir()):
            if _NAME.fullmatch(path.name) and path.name not in current:
                discard(path)
            elif path.name not in current and _NAME.search(path.name):  # Left by a killed save or removal.
                shutil.rmtree(path, ignore_errors=True)

    def _read_index(self) -> dict[str, _Place]:
        places: dict[str, _Place] = {}
        for path in sorted(self._folder.glob("*")):
            if _NAME.fullmatch(path.name):
                with _reading(path), _orbax() as orbax:
                    metadata = orbax.metadata(path).custom_metadata
                    require_known_format(path, metadata["format_version"], FORMAT_VERSION)
                    epochs_done = np.broadcast_to(metadata["epochs_done"], len(metadata["members"])).tolist()
                    for slot, member in enumerate(metadata["members"]):
                        place = _Place(epochs_done[slot], path.name, slot)
                        places[member] = max(places.get(member, place), place)
        return places

    def _load(self, names: Sequence[str], convert: Callable[[dict[str, Any]], Any]) -> list[Any]:
        def read() -> list[Any]:
            places = [self._places[name] for name in names]
            found: dict[_Place, Any] = {}
            for folder in dict.fromkeys(place.folder for place in places):
                with _reading(self._folder / folder), _orbax() as orbax:
                    trees = orbax.restore(self._folder / folder)
                    found |= {place: convert(trees[str(place.slot)]) for place in places if place.folder == folder}
            return [found[place] for place in places]

        return on_leader(read) if names else []


def fit_members(
    method: Method, study: Study, members: Sequence[Member], store: Store
) -> tuple[list[Fitted], tuple[Note, ...]]:
    """Returns the members of a whole run, and what the user should know about their training."""
    results = store.fit(method, study, members)
    return results, training_notes(results, members)


def training_notes(results: Sequence[Fitted], members: Sequence[Member]) -> tuple[Note, ...]:
    """Returns the notes on a run's members, or raises a `DivergedError` if none has a model."""
    if not any(fitted.trained for fitted, member in zip(results, members, strict=True) if member.fold.labels is None):
        raise DivergedError("Every model diverged, so there is nothing to score. Lower train.learning_rate.")
    return add_up(note for fitted in results for note in fitted.all_notes())


@contextlib.contextmanager
def _orbax() -> Iterator[Any]:
    """Yields a checkpointer for this host alone. With Orbax's newer `v1.save`, every host would have to take part."""
    import orbax.checkpoint as ocp

    alone = ocp.options.MultiprocessingOptions(active_processes={0})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    log = logging.getLogger("absl")
    # After one write has failed, each of the others that are under way would print a traceback.
    was_disabled, log.disabled = log.disabled, True
    try:
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    except Exception:
        # asyncio reports them too, whenever they are collected, which may be as late as the exit.
        logging.getLogger("asyncio").addFilter(_is_not_an_abandoned_orbax_task)
        time.sleep(1)  # So that they end while the log is off.
        raise
    finally:
        log.disabled = was_disabled


def _is_not_an_abandoned_orbax_task(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    return not ("exception was never retrieved" in message and "orbax" in message)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"The checkpoint {path} is damaged: {_cause(error)}. Delete that folder to train its models again."
        ) from error


def _cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).partition(" [")[0].splitlines()[0][-200:] if str(error) else type(error).__name__


def _key(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _as_tree(fitted: Fitted) -> dict[str, Any]:
    fields = {key: getattr(fitted, key) for key in _FIELDS} | fitted.details | {"fitted": fitted.learned}
    # Orbax refuses empty arrays, which a fold without validation trials would have.
    return {
        key: value if isinstance(value, dict) else np.asarray(value)
        for key, value in fields.items()
        if (len(value) if isinstance(value, dict) else np.size(value))
    }


def _fields_of(tree: dict[str, Any]) -> dict[str, Any]:
    stored = {key: value for key, value in tree.items() if key != "fitted"}
    stored = jax.tree.map(lambda leaf: leaf.item() if getattr(leaf, "shape", None) == () else leaf, stored)
    classes = next((tree[key].shape[1] for key in _FIELDS[:2] if key in tree), 0)
    fields = dict.fromkeys(_FIELDS[:2], np.empty((0, classes), np.float32))
    return fields | {key: stored.pop(key) for key in _FIELDS if key in stored} | {"details": stored}
