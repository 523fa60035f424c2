"""Orbax checkpoints of members, by name, so that any layout can go on from them.

Each checkpoint is a folder that holds one group, either finished or after some epoch. It appears by a rename and
leaves by a rename, so a run that is killed at any moment leaves only whole ones behind.
"""

import contextlib
import dataclasses
import logging
import re
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from eegjax.data.cache import digest, discard
from eegjax.errors import UserError, require_known_format
from eegjax.hosts import on_leader
from eegjax.training.devices import Layout
from eegjax.training.member import Fitted, Learned, Member

FORMAT_VERSION = 1

_NAME = re.compile(r"(finished|epoch-\d+)-[0-9a-f]{16}")
_FINISHED = 2**31


class _Place(NamedTuple):
    """A member's latest checkpoint."""

    epochs_done: int
    folder: str
    slot: int


class Checkpoints:
    """The checkpoints of one run. With several hosts, all make the same calls and the first reads and writes.

    Args:
        folder: With None, nothing is saved.
        on_history: Called with each member's name and history whenever it is saved.
    """

    def __init__(
        self,
        folder: Path | None,
        *,
        every_seconds: float = 60,
        on_history: Callable[[str, dict[str, np.ndarray]], None] | None = None,
    ) -> None:
        self._folder, self._saves = (folder or Path()).absolute(), folder is not None
        self._on_history, self._every_seconds, self._last_save = on_history, every_seconds, time.monotonic()
        self._places: dict[str, _Place] = on_leader(self._read_index) if self._saves else {}
        self._unsaved: list[Fitted] = []

    def epochs_done(self, member: Member) -> int:
        """Returns how far an unfinished member has come."""
        return self._places[member.name].epochs_done if member.name in self._places else 0

    def is_due(self) -> bool:
        """Returns whether it is time for the next checkpoint."""
        return self._saves and on_leader(lambda: time.monotonic() - self._last_save >= self._every_seconds)

    def finished(self, members: Sequence[Member]) -> dict[str, Fitted]:
        """Returns those that have finished, by name and without what they learned."""
        names = [member.name for member in members if self.epochs_done(member) == _FINISHED]
        fields = self._load(names, _fields_of)
        return {name: Fitted(name, **own) for name, own in zip(names, fields, strict=True)}

    def learned(self, names: Sequence[str]) -> list[Learned]:
        """Returns what these finished members have learned."""
        if lost := [name for name in names if name not in self._places or self._places[name].epochs_done != _FINISHED]:
            raise UserError(f"{self._folder} has no finished model of {lost[0]}. Train again with --overwrite.")
        return self._load(names, lambda tree: tree.get("fitted", {}))

    def resume(self, members: Sequence[Member], layout: Layout, state: Any, history: Any) -> tuple[int, Any, Any]:
        """Returns a group's epochs done, state and history. Without a checkpoint, they are the initial ones given."""
        if not (done := self.epochs_done(members[0])):
            return 0, state, layout.stack([history])
        trees = self._load([member.name for member in members], lambda tree: tree)
        states = [jax.tree.map_with_path(lambda path, _, own=own: own["state"][_key(path)], state) for own in trees]
        histories = [{key: np.append(own["history"][key], history[key][done:]) for key in history} for own in trees]
        return done, layout.stack(states), layout.stack(histories)

    def save_epoch(self, members: Sequence[Member], epochs_done: int, state: Any, history: Any) -> None:
        """Saves a group between two epochs."""
        trees = [
            {
                "state": {_key(path): leaf[slot, ...] for path, leaf in jax.tree.leaves_with_path(state)},
                "history": {key: curves[slot, :epochs_done] for key, curves in history.items()},
            }
            for slot in range(len(members))
        ]
        self._save([member.name for member in members], trees, epochs_done)

    def add_finished(self, fitted: Sequence[Fitted], *, at_once: bool) -> dict[str, Fitted]:
        """Saves members now or with the next that are due. Returns them by name, without what they learned."""
        if not self._saves:
            return {own.name: own for own in fitted}
        self._unsaved += fitted
        if self._unsaved and (at_once or self.is_due()):
            self._save([own.name for own in self._unsaved], [_as_tree(own) for own in self._unsaved], _FINISHED)
            self._unsaved = []
        return {own.name: dataclasses.replace(own, learned={}) for own in fitted}

    def _save(self, names: list[str], trees: list[dict[str, Any]], epochs_done: int) -> None:
        name = f"{'finished' if epochs_done == _FINISHED else f'epoch-{epochs_done}'}-{digest(names)}"
        self._places |= {member: _Place(epochs_done, name, slot) for slot, member in enumerate(names)}

        def write() -> None:
            metadata = {"format_version": FORMAT_VERSION, "members": names, "epochs_done": epochs_done}
            try:
                with _orbax() as orbax:
                    orbax.save(
                        self._folder / name, {str(i): own for i, own in enumerate(trees)}, custom_metadata=metadata
                    )
                self._remove_outdated()
                for member, tree in zip(names, trees, strict=True):
                    if self._on_history is not None:
                        self._on_history(member, tree.get("history", {}))
            except Exception as error:  # TensorStore reports a full disk as a ValueError.
                raise UserError(
                    f"Cannot write a checkpoint in {self._folder}: {_cause(error)}. If the disk is full, make room. "
                    "The same command then goes on from the checkpoint before."
                ) from error

        # In a thread, so that Ctrl-C lets the save finish instead of tearing down Orbax's own threads.
        with ThreadPoolExecutor(1) as pool:
            on_leader(lambda: pool.submit(write).result())
        self._last_save = time.monotonic()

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
                    for slot, member in enumerate(metadata["members"]):
                        place = _Place(metadata["epochs_done"], path.name, slot)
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
    fields = {key: value for key, value in vars(fitted).items() if key not in ("name", "notes", "learned")}
    # Orbax refuses empty arrays, which a fold without validation trials would have.
    return {
        key: value if isinstance(value, dict) else np.asarray(value)
        for key, value in (fields | {"fitted": fitted.learned}).items()
        if (len(value) if isinstance(value, dict) else np.size(value))
    }


def _fields_of(tree: dict[str, Any]) -> dict[str, Any]:
    fields = {
        key: own.item() if getattr(own, "shape", None) == () else own for key, own in tree.items() if key != "fitted"
    }
    classes = next((tree[key].shape[1] for key in ("test_logits", "validation_logits") if key in tree), 0)
    return dict.fromkeys(("validation_logits", "test_logits"), np.empty((0, classes), np.float32)) | fields
