"""Marks simulated files, so that a new simulation can replace them without ever deleting anything else."""

import contextlib
import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from datasets_tfds.digests import content_digest
from datasets_tfds.source_files import SIMULATION_MARKER
from eegjax.errors import UserError

# Hidden, so that no builder finds the files of an unfinished simulation.
_STAGING = ".unfinished-simulation"


@contextlib.contextmanager
def replacing_simulation(folder: Path, *, about: Mapping[str, object]) -> Iterator[Path]:
    """Yields an empty folder to write to. Once it is complete, its files replace the simulation in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    earlier = _earlier_simulation(folder)
    staging.mkdir()
    try:
        yield staging
        _write_markers(staging, about)
        for path in earlier:
            if path.is_dir():
                path.rmdir()
            else:
                path.unlink()
        # Markers go first, so that simulated files are never there without one.
        for path in sorted(staging.iterdir(), key=lambda path: path.name != SIMULATION_MARKER):
            path.rename(folder / path.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def holds_only_simulated_files(folder: Path) -> bool:
    """Returns whether the simulator wrote everything in a folder, finished or not."""
    return all(_STAGING in path.relative_to(folder).parts or _is_simulated(path) for path in folder.rglob("*"))


def _write_markers(folder: Path, about: Mapping[str, object]) -> None:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    for parent in {path.parent for path in files}:
        digests = {path.name: content_digest(path) for path in files if path.parent == parent}
        marker = {"notice": "These files are simulated. Nobody was recorded.", **about, "files": digests}
        (parent / SIMULATION_MARKER).write_text(json.dumps(marker, indent=2) + "\n")


def _earlier_simulation(folder: Path) -> list[Path]:
    """Returns everything in `folder`, deepest first. Raises a `UserError` unless the simulator wrote it all."""
    paths = []
    for path in folder.rglob("*"):
        if not _is_simulated(path):
            raise UserError(
                f"Will not simulate into {folder}: it holds {path.relative_to(folder)}, which the simulator "
                "did not write. Choose a new or empty folder."
            )
        paths.append(path)
    return sorted(paths, key=lambda path: (-len(path.parts), path.name == SIMULATION_MARKER))


def _is_simulated(path: Path) -> bool:
    if path.is_symlink():
        return False
    if path.is_dir():
        return any(path.rglob(SIMULATION_MARKER))
    if path.name == ".DS_Store":  # Left by merely looking at the folder on a Mac.
        return True
    try:
        digests = json.loads(path.with_name(SIMULATION_MARKER).read_text())["files"]
        # By content, since a real recording may have been copied over a simulated one of the same name.
        return path.name == SIMULATION_MARKER or digests[path.name] == content_digest(path)
    except (OSError, ValueError, KeyError, TypeError):
        return False
