"""Finds a corpus's files, whether the source is the root of a download or a folder inside it."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from datasets_tfds.failures import CorpusError

# The simulator leaves a file of this name in every folder that it writes data to.
SIMULATION_MARKER = "SIMULATED.json"

# Deeper than any download nests. The limit also ends loops of symbolic links.
MAX_DEPTH = 4


def is_litter(name: str) -> bool:
    """Returns whether a file or folder is hidden, or was added by an archiver."""
    return name.startswith(".") or name == "__MACOSX"


def is_simulated(paths: Iterable[Path]) -> bool:
    """Returns whether the simulator has marked the folder that holds any of these."""
    return any((folder / SIMULATION_MARKER).exists() for folder in {path.parent for path in paths})


def find_files(source: Path, pattern: re.Pattern[str]) -> list[Path]:
    """Returns the files in or below `source` whose whole name matches. The source may itself be such a file."""
    if source.is_file():
        return [source] if pattern.fullmatch(source.name) else []
    found = []
    for parent, folders, names in os.walk(source, followlinks=True):
        at_limit = len(Path(parent).relative_to(source).parts) >= MAX_DEPTH
        folders[:] = [] if at_limit else [name for name in folders if not is_litter(name)]
        found += [Path(parent, name) for name in names if not is_litter(name) and pattern.fullmatch(name)]
    return sorted(found)


def find_in_one_folder(source: Path, pattern: re.Pattern[str], *, prefer: str | None = None) -> list[Path]:
    """Returns the matching files of the only folder that has any, or else of the one named `prefer`."""
    files = find_files(source, pattern)
    return require_one_folder([path for path in files if path.parent.name == prefer] or files)


def require_one_folder(files: list[Path]) -> list[Path]:
    """Returns the files, unless they are in several folders."""
    folders = sorted({str(path.parent) for path in files})
    if len(folders) > 1:
        raise CorpusError(
            f"Several folders hold files named like this corpus's: {', '.join(folders)}. "
            "Give the one that you mean as the source."
        )
    return files


def refuse_originals(source: Path, pattern: re.Pattern[str], *, wanted: str) -> None:
    """Raises `CorpusError` if the source holds the corpus's unprocessed recordings, which are not read.

    Call it when no usable file was found.
    """
    if originals := find_files(source, pattern):
        raise CorpusError(
            f"{source} is the wrong folder: it holds the original recordings, such as {originals[0].name}, "
            f"and only the preprocessed ones are read. Give {wanted} as the source."
        )


def find_one_file(source: Path, pattern: re.Pattern[str]) -> Path | None:
    """Returns `source` if it is a file, whatever its name, or else the only matching file below it."""
    files = [source] if source.is_file() else find_files(source, pattern)
    if len(files) > 1:
        raise CorpusError(
            f"Several files are named like this corpus's: {', '.join(map(str, files))}. "
            "Keep one, or give a source that leads to only one."
        )
    return files[0] if files else None
