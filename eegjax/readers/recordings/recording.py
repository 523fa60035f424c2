"""`Recording`, which describes a file of any format before its samples are read, and errors for unreadable files."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from datasets_tfds import CorpusError
from datasets_tfds.digests import remembered_digest
from eegjax.data.body.sensors import BodyChannel
from eegjax.data.cache import cache_root, digest
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.recordings.clock import Clock

MICROVOLTS_PER_UNIT = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
OVERLAPPING_EPOCHS = (
    "Epochs share samples with the one before, which leaks from training to test wherever the two fall into "
    "different folds. Cut shorter epochs, or split by subject or session."
)


REJECTED = "BAD_rejected"  # Covers a trial that its file marks as rejected.


class Hints(NamedTuple):
    """The unit, encoding and rate that the user gave, which apply where a file does not state them."""

    unit: str | None = None
    encoding: str | None = None
    sfreq: float | None = None


class Annotation(NamedTuple):
    """An annotated interval of a recording, in seconds from the recording's first sample, by its clock.

    Attributes:
        columns: What else is known of it, as in the row of an `events.tsv`. The names are in lower case.
    """

    onset: float
    duration: float
    description: str
    columns: Mapping[str, str] = MappingProxyType({})


class Marker(NamedTuple):
    """A code in a marker column, trigger channel or marker stream, in samples. A point in time has the length 0."""

    start: int
    length: int
    description: str


class Column(NamedTuple):
    """A column of a file, by its name in lower case, as its runs of equal values."""

    name: str
    runs: Sequence[Marker]


@dataclasses.dataclass(frozen=True)
class Recording:
    """One file's channels, timing and events, and a function that reads its samples.

    Attributes:
        kind: What the file was taken for, such as "EDF+" or "Mind Monitor".
        sample_path: The file that holds the samples, which several headers can share.
        not_eeg: The channels whose type or values show that they are not EEG.
        sfreq: The rate that the file states.
        key: A digest of the files and of how they are read. With `conversions`, it identifies the samples.
        conversions: For each channel that is resampled or rescaled, the parameters of that, which enter `key_of`.
        read: A picklable function from channel indices, start and stop to float32 microvolts.
        clock: None if the samples are evenly spaced, as far as the file tells.
        joints: The first sample after each place where separate parts were joined, without a gap in the clock.
        epochs: If the file holds epochs, which `read` gives end to end: where each lies, and its event.
        cut_at: For each epoch of a FIF or EEGLAB file, its time in the recording that it was cut from, or NaN.
        read_markers: Returns the runs of each marker column, trigger channel or marker stream, by its name.
        other_codes: The runs of a table's other columns that hold a few values, which `data.target` can name.
        ids: Once it is divided, the columns that give its subject, session, trial and so on, by these roles.
        misfit: If it seems to be no table of samples by channels, the message that says what it is instead.
        unread_events: If it has events that could not be read, the message that says why.
        stated_units: The factors to microvolts that the file states for its EEG. None stands for channels that state
            none, and so get the user's.
        doubtful: The channels that may or may not be EEG, so that the user has to choose.
        faults: For each channel that cannot be used, the message that says why.
        by_position: Whether nothing names the channels, so that they are called ch1, ch2 and so on.
        headerless: Whether ch1, ch2 and so on also select channels, although a known layout gives them other names.
        body: Every channel that could hold a signal of the body, at its own rate. A rate of 0 is the recording's.
    """

    path: Path
    kind: str
    sample_path: Path
    ch_names: tuple[str, ...]
    not_eeg: frozenset[str]
    sfreq: float | None
    num_samples: int
    key: str
    read: Callable[[list[int], int, int], Float[np.ndarray, "channel time"]]
    conversions: Mapping[int, object] = dataclasses.field(default_factory=dict)
    clock: Clock | None = None
    joints: tuple[int, ...] = ()
    annotations: tuple[Annotation, ...] = ()
    epochs: tuple[Annotation, ...] = ()
    cut_at: tuple[float, ...] = ()
    read_markers: Callable[[], Mapping[str, list[Marker]]] = dict
    other_codes: Mapping[str, list[Marker]] = dataclasses.field(default_factory=dict)
    ids: Mapping[str, Column] = dataclasses.field(default_factory=dict)
    misfit: str = ""
    unread_events: str = ""
    stated_units: frozenset[float | None] = frozenset({1.0})
    notes: tuple[Note, ...] = ()
    doubtful: frozenset[str] = frozenset()
    faults: Mapping[str, str] = dataclasses.field(default_factory=dict)
    by_position: bool = False
    headerless: bool = False
    body: tuple[BodyChannel, ...] = ()

    @classmethod
    def of_body(
        cls, path: Path, kind: str, body: Sequence[BodyChannel], sfreq: float, num_samples: int, key: str, **more: Any
    ) -> Self:
        """Returns a recording without EEG. Its rate and length are only the grid on which trials are cut."""
        return cls(path, kind, path, (), frozenset(), sfreq, num_samples, key, _no_eeg, body=tuple(body), **more)

    def clock_or_steady(self, sfreq: float) -> Clock:
        """Returns the file's clock or, if it has none, that of samples taken at this rate without a gap."""
        return self.clock or Clock.steady(self.num_samples, sfreq)

    def key_of(self, picks: Sequence[int]) -> str:
        """Returns a digest that changes whenever the samples of these channels could."""
        converted = [(index, self.conversions[index]) for index in picks if index in self.conversions]
        return digest(self.key, converted) if converted else self.key


def _no_eeg(picks: list[int], start: int, stop: int) -> Float[np.ndarray, "0 time"]:
    return np.empty((0, stop - start), np.float32)


def damaged(path: Path, problem: str) -> UserError:
    """Returns the error for a recording that is known to be cut short or corrupt."""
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
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> UserError:
    """Returns the error for a failure that need not mean damage: the file may be of a variant that no reader knows."""
    reason = " ".join(str(error).split()).rstrip(".") or type(error).__name__
    if package := _missing_package(error):
        return UserError(f"Reading {path} needs the package {package}. Install it with: pip install {package}")
    if isinstance(error, FileNotFoundError | PermissionError):
        return UserError(
            f"Cannot read {path}: {reason}. Keep a recording's files together, and check their permissions."
        )
    return UserError(
        f"Cannot read {path} as a {path.suffix} file ({reason}). "
        "If the program that wrote it still opens it, export it from there as EDF. Otherwise leave it out."
    )


def _missing_package(error: BaseException | None) -> str | None:
    """Returns the package whose absence led to an error. Libraries often raise one of their own in its place."""
    if error is None:
        return None
    if named := re.search(r"pip install (?:-U )?([\w-]+)|The (\w+) package is required", str(error)):
        return named[1] or named[2]
    if isinstance(error, ModuleNotFoundError) and error.name:
        return error.name.partition(".")[0]
    return _missing_package(error.__context__)


def start_of(path: Path, num_bytes: int) -> bytes:
    """Returns the first bytes of a file."""
    with path.open("rb") as file:
        return file.read(num_bytes)


def cut_off(path: Path, num_bytes: int) -> Note:
    """Returns the note on a binary file whose recorder was stopped while it wrote the last bytes.

    Raises:
        UserError: If the bytes are more likely left over from a transfer as text, which shifts all samples.
    """
    if (lines := (start := start_of(path, 2**20)).count(b"\n")) > 2 and start.count(b"\r\n") == lines:
        raise damaged(path, "it was copied as text, which has added bytes to it")
    return Note("warning", f"{path.name} was cut off while it was written. Its last {num_bytes:,} bytes were left out.")


def files_digest(paths: Sequence[Path]) -> str:
    """Returns a digest of the files' contents. Some formats are folders, of which every file counts."""
    files = [file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    memo_dir = cache_root() / "eegjax_folder" / "digests"
    return digest(
        [remembered_digest(file, memo_dir=memo_dir) for file in files if file.is_file() and file.stat().st_size]
    )
