"""What is known about a recording before its samples are read, whatever its format."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from datasets_tfds import CorpusError
from datasets_tfds.digests import remembered_digest
from eegjax.data.cache import cache_root, digest
from eegjax.data.trials import Note
from eegjax.errors import UserError


class Annotation(NamedTuple):
    """An annotated interval of a recording, in seconds from the recording's first sample."""

    onset: float
    duration: float
    description: str


@dataclasses.dataclass(frozen=True)
class Recording:
    """One continuous recording.

    Attributes:
        sample_path: The file that holds the samples, which several headers can share.
        not_eeg: The channels whose type or values show that they are not EEG.
        key: A digest of the files and of the settings that they are read with.
        read: A picklable function from channel indices, start and stop to float32 microvolts.
        by_position: Whether the file names no channel, so that they are called ch1, ch2 and so on.
    """

    path: Path
    sample_path: Path
    ch_names: tuple[str, ...]
    not_eeg: frozenset[str]
    sfreq: float | None
    num_samples: int
    key: str
    read: Callable[[list[int], int, int], Float[np.ndarray, "channel time"]]
    annotations: tuple[Annotation, ...] = ()
    notes: tuple[Note, ...] = ()
    by_position: bool = False


def damaged(path: Path, problem: str) -> UserError:
    """Returns the error for a recording that cannot be read."""
    return UserError(f"Cannot use {path}: {problem.rstrip('.')}. Replace it with an intact copy, or leave it out.")


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turns whatever a reader raises into a `UserError` that names the file."""
    try:
        yield
    except UserError:
        raise
    except CorpusError as error:
        # Its advice is to download the corpus again, which does not apply to a user's own files.
        problem = str(error).partition(" Replace it")[0].removeprefix(f"Cannot use {path}: ")
        raise damaged(path, problem) from error
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise damaged(path, f"it is not a complete, readable {path.suffix} file ({reason})") from error


def files_digest(paths: Sequence[Path]) -> str:
    """Returns a digest of the files' contents. Some formats are folders, of which every file counts."""
    files = [file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    memo_dir = cache_root() / "eegjax_folder" / "digests"
    return digest(
        [remembered_digest(file, memo_dir=memo_dir) for file in files if file.is_file() and file.stat().st_size]
    )
