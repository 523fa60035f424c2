"""Finds what we have cached. The root also holds downloads and other datasets, so only what we recognise counts."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import filelock

from datasets_tfds import BUILDERS
from datasets_tfds.builds import KEY, build_lock, stored_info
from eegjax.data.cache import discard
from eegjax.simulation.folders import holds_only_simulated_files

# The name of a cached file, or of its draft.
_KEYED_FILE = re.compile(r"[0-9a-f]{16}\.(npy|npz|json)|\.[0-9a-f]{16}\.[0-9a-f]{32}\.(npy|npz|json)")
_KERNEL = re.compile(r"([0-9a-f]{16}|\.[0-9a-f]{16}\.[0-9a-f]{32})\.(so|txt)")
_PROGRAM = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")
_MEMO = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{32})?")
_MEMO_TEXT = re.compile(rb"[0-9a-f]{64}( -?\d+){4}")
_VERSION = re.compile(r"\d+\.\d+\.\d+")
# What a killed build or a killed removal leaves.
_UNFINISHED = re.compile(r"incomplete\.\w+_\d+\.\d+\.\d+|\.\d+\.\d+\.\d+\.[0-9a-f]{32}")
_BUILD_FILE = re.compile(r"(dataset_info|features|metadata)\.json|\w+-\w+\.\w+-\d{5}-of-\d{5}")
_SIMULATION = re.compile(rf"\.?(?P<stem>({'|'.join(BUILDERS)})-[0-9a-f]{{16}})(\.incomplete)?(\.[0-9a-f]{{32}})?")


class KeptError(Exception):
    """An entry was left in place. The message gives the reason."""


@dataclasses.dataclass(frozen=True)
class Entry:
    """A file or folder that is removed as a whole.

    Attributes:
        used: When it was last read, as far as the file system records that, or else written.
        remove: Removes it, or raises `KeptError` or `OSError`.
    """

    path: Path
    size: int
    used: float
    remove: Callable[[], None]


@dataclasses.dataclass(frozen=True)
class Cache:
    """One kind of entry, and the function that finds them under the root."""

    holds: str
    find: Callable[[Path], Iterable[Entry]]


def _children(folder: Path, name: re.Pattern[str], is_kind: Callable[[Path], bool]) -> list[Path]:
    """A link is the user's doing, and may lead anywhere."""
    return sorted(
        path for path in folder.glob("*") if name.fullmatch(path.name) and is_kind(path) and not path.is_symlink()
    )


def _entry(path: Path, remove: Callable[[Path], None] = discard, *, by_reading: bool = True) -> Iterator[Entry]:
    with contextlib.suppress(FileNotFoundError):  # A running job renames its drafts.
        files = {file: file.lstat() for file in (path.rglob("*") if path.is_dir() else [path]) if not file.is_dir()}
        # Listing reads `dataset_info.json` itself, which is no use of the build.
        read = [status.st_atime for file, status in files.items() if by_reading and file.name != "dataset_info.json"]
        used = max([*read, *(status.st_mtime for status in files.values())], default=path.stat().st_mtime)
        yield Entry(path, sum(status.st_size for status in files.values()), used, functools.partial(remove, path))


def _files(folder: str, name: re.Pattern[str], root: Path) -> Iterator[Entry]:
    for path in _children(root / folder, name, Path.is_file):
        yield from _entry(path)


def _memos(root: Path) -> Iterator[Entry]:
    for folder in ("digests", "eegjax_folder/digests"):
        for path in _children(root / folder, _MEMO, Path.is_file):
            with contextlib.suppress(OSError), path.open("rb") as file:
                is_ours = _MEMO_TEXT.fullmatch(file.read(200))  # The folder's name is a common one.
                yield from _entry(path, by_reading=False) if is_ours else ()


def _builds(name: str, root: Path) -> Iterator[Entry]:
    for keyed in _children(root / name, KEY, Path.is_dir):
        for built in _children(keyed, _VERSION, Path.is_dir):
            with contextlib.suppress(OSError):
                if stored_info(built).get("moduleName") == f"datasets_tfds.{name}":
                    yield from _entry(built, _remove_build)
        if (root / "locks" / f"{name}-{keyed.name}.lock").exists():  # The only sign that we began it.
            for draft in _children(keyed, _UNFINISHED, Path.is_dir):
                yield from _entry(draft, _remove_build)


def _remove_build(built: Path) -> None:
    with _unless_busy(build_lock(built.parents[2], built.parents[1].name, built.parent.name)):
        if set(built.iterdir()) != set(_children(built, _BUILD_FILE, Path.is_file)):
            raise KeptError("it holds files that eegjax did not write")
        discard(built)
        with contextlib.suppress(OSError):  # It may hold another version.
            built.parent.rmdir()


def _simulations(root: Path) -> Iterator[Entry]:
    for folder in _children(root / "simulations", _SIMULATION, Path.is_dir):
        yield from _entry(folder, _remove_simulation)


def _remove_simulation(folder: Path) -> None:
    stem = _SIMULATION.sub(r"\g<stem>", folder.name)
    with _unless_busy(filelock.FileLock(folder.with_name(f"{stem}.lock"))):
        if not holds_only_simulated_files(folder):
            raise KeptError("it holds files that eegjax did not write")
        discard(folder)


@contextlib.contextmanager
def _unless_busy(lock: filelock.BaseFileLock) -> Iterator[None]:
    try:
        with lock.acquire(timeout=0):
            yield
    except filelock.Timeout:
        raise KeptError("another process is writing it") from None


CACHES = {
    **{name: Cache("builds of the corpus", functools.partial(_builds, name)) for name in BUILDERS},
    "folder": Cache("your own files, parsed", functools.partial(_files, "eegjax_folder", _KEYED_FILE)),
    "signals": Cache("preprocessed trials and features", functools.partial(_files, "eegjax_signals", _KEYED_FILE)),
    "health": Cache("checks of the signals", functools.partial(_files, "eegjax_health", _KEYED_FILE)),
    "simulations": Cache("simulated corpora", _simulations),
    "kernels": Cache("compiled CPU kernels", functools.partial(_files, "eegjax_kernels", _KERNEL)),
    "compiled": Cache("JAX's compiled programs", functools.partial(_files, "eegjax_compiled", _PROGRAM)),
    "digests": Cache("digests of source files", _memos),
}
