"""Orbax checkpoints of members, by name, so that any layout can go on from them.

Each checkpoint is a folder that holds one group, either finished or after some epoch. It appears by a rename and
leaves by a rename, so a run that is killed at any moment leaves only whole ones behind.
"""

import contextlib
import dataclasses
import io
import logging
import re
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.cache import digest, discard
from eegjax.errors import UserError, require_known_format
from eegjax.hosts import on_leader
from eegjax.training.member import Member, Outcome, Snapshot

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
        on_history: Called with each member's name and history whenever it is saved.
    """

    def __init__(
        self,
        folder: Path,
        *,
        every_seconds: float = 60,
        on_history: Callable[[str, dict[str, np.ndarray]], None] | None = None,
    ) -> None:
        self._on_history = on_history
        self._folder, self._every_seconds, self._last_save = folder.absolute(), every_seconds, time.monotonic()
        self._places: dict[str, _Place] = on_leader(self._read_index)

    def epochs_done(self, member: Member) -> int:
        """Returns how far an unfinished member has come."""
        return self._places[member.name].epochs_done if member.name in self._places else 0

    def is_due(self) -> bool:
        """Returns whether it is time for the next checkpoint."""
        return on_leader(lambda: time.monotonic() - self._last_save >= self._every_seconds)

    def outcomes(self, members: Sequence[Member]) -> dict[str, Outcome]:
        """Returns the outcomes of those that have finished, without their weights."""
        names = [member.name for member in members if self.epochs_done(member) == _FINISHED]
        found = self._load(names, lambda tree: dataclasses.replace(_as_outcome(tree), fitted={}))
        return dict(zip(names, found, strict=True))

    def fitted(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """Returns what these finished members have learned."""
        if lost := [name for name in names if name not in self._places or self._places[name].epochs_done != _FINISHED]:
            raise UserError(f"{self._folder} has no finished model of {lost[0]}. Train again with --overwrite.")
        return self._load(names, lambda tree: tree.get("fitted", {}))

    def snapshots(self, members: Sequence[Member]) -> list[Snapshot]:
        """Returns where these unfinished members stand."""
        return self._load([member.name for member in members], lambda tree: Snapshot(**tree))

    def save_snapshots(self, members: Sequence[Member], snapshots: Sequence[Snapshot]) -> None:
        """Saves members that have all done the same number of epochs."""
        self._save(members, [snapshot._asdict() for snapshot in snapshots], len(snapshots[0].history["train_loss"]))

    def save_outcomes(self, members: Sequence[Member], outcomes: Sequence[Outcome]) -> None:
        """Saves members that have finished."""
        self._save(members, [_as_tree(outcome) for outcome in outcomes], _FINISHED)

    def _save(self, members: Sequence[Member], trees: list[dict[str, Any]], epochs_done: int) -> None:
        names = [member.name for member in members]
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

        return on_leader(read)


@contextlib.contextmanager
def _orbax() -> Iterator[Any]:
    """Yields a checkpointer for this host alone. With Orbax's newer `v1.save`, every host would have to take part."""
    import orbax.checkpoint as ocp

    alone = ocp.options.MultiprocessingOptions(active_processes={0})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    log = logging.getLogger("absl")
    # After one write has failed, each of the others that are under way would print a traceback.
    was_disabled, log.disabled = log.disabled, True
    with contextlib.redirect_stderr(io.StringIO()):
        try:
            with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
                yield checkpointer
        except Exception:
            # asyncio reports them too, whenever they are collected, which may be as late as the exit.
            logging.getLogger("asyncio").addFilter(_is_not_an_abandoned_orbax_task)
            time.sleep(1)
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


def _as_tree(outcome: Outcome) -> dict[str, Any]:
    # Orbax refuses empty arrays, which a fold without validation trials would have.
    return {
        key: value if isinstance(value, dict) else np.asarray(value)
        for key, value in vars(outcome).items()
        if (len(value) if isinstance(value, dict) else np.size(value))
    }


def _as_outcome(tree: dict[str, Any]) -> Outcome:
    values = {key: value.item() if getattr(value, "shape", None) == () else value for key, value in tree.items()}
    classes = next((tree[key].shape[1] for key in ("test_logits", "validation_logits") if key in tree), 0)
    for key in ("validation_logits", "test_logits"):
        values.setdefault(key, np.empty((0, classes), np.float32))
    return Outcome(**values)
