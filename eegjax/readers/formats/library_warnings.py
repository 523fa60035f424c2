"""Turns each warning of MNE, mne-bids, pymatreader or pyxdf into a note or an error, unless it is harmless."""

import contextlib
import logging
import re
import textwrap
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

import mne

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.recordings.recording import damaged

# Each pattern is searched for in a warning. Its value says why the user need not hear of it.
HARMLESS = {
    r"does not conform to MNE naming conventions": "A file's content tells what it holds.",
    r"Invalid measurement date|Invalid patient information|[Cc]ould not parse meas(urement)? date": (
        "Neither the date nor the patient's details are used."
    ),
    r"(high|low)pass (filters|cutoff)|software filter": "The filter settings in a header are not used.",
    r"head radius|[Ff]iducial|No coordinate information|Not setting position|DigMontage|[Cc]hannel locations": (
        "Electrodes are placed by their names, not by the positions in a file."
    ),
    r"Channel names are not unique": "Repeated names get running numbers, which every list of channels shows.",
    r"contains 'boundary' events": "They become the recording's joints.",
    r"Data file name in EEG\.data .* is incorrect": "A .set and its .fdt were renamed together.",
    r"Could not inspect \.set file variables|Data will be preloaded": "The same samples are read, only sooner.",
    r"Complex objects \(like classes\)": "Samples, names and events are never MATLAB objects.",
    r"events passed to the Epochs constructor are not chronologically": "Epochs keep the order of their file.",
    r"Segments and clock-segments differ": "Gaps are found in the time stamps, not in pyxdf's segments.",
    r"Found existing 'stream_id' key": "Streams are chosen by the number in their chunks, as pyxdf does.",
    r"last clock offset is statistically anomalous|exceeds footer sample_count": (
        "pyxdf removes the stray sample that LSL adds when a stream closes."
    ),
}
_DAMAGE = {
    r"Invalid tag": "it ends too early",
    r"likely XDF file corruption.*scanning forward|StreamId is corrupt": "one of its chunks is corrupt",
}
# These are about the libraries' code, or about whatever the garbage collector happened to free.
_NOT_ABOUT_THE_FILE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
_MOST_CHARACTERS = 300  # Some list every channel.
_LOGGERS = ("mne", "pyxdf.pyxdf")


@contextlib.contextmanager
def noting_warnings(path: Path, *, handled: Collection[str] = ()) -> Iterator[list[Note]]:
    """Yields a list that holds, once the block has ended, a note for each warning that was given in it.

    Args:
        handled: Patterns of the warnings whose cause the caller deals with.
    """
    notes: list[Note] = []
    with collected_warnings() as messages:
        yield notes
    for message in _unexplained(path, messages, handled):
        # Without the file's name, a warning that all files give adds up to one note.
        source = path.name if "annotation(s)" in message else f"The reader of {path.suffix or 'these'} files warns"
        notes.append(Note("warning", f"{source}: {textwrap.shorten(message, _MOST_CHARACTERS)}"))


@contextlib.contextmanager
def refusing_warnings(path: Path) -> Iterator[None]:
    """Raises a `UserError` for a warning in the block. Once samples are being read, it is too late for a note."""
    with collected_warnings() as messages:
        yield
    if unexplained := _unexplained(path, messages, ()):
        raise UserError(
            f"The samples of {path} may be misread, as MNE warns: {unexplained[0].rstrip('.')}. "
            "Export it as EDF or FIF, or leave it out."
        )


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yields a list that holds, once the block has ended, the text of each warning about a file."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(record.getMessage())
        return False

    with contextlib.ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        stack.enter_context(mne.use_log_level("warning"))  # At a higher level MNE gives no warnings at all.
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeFilter, keep)
            logger.setLevel(logging.WARNING)
            logger.addFilter(keep)
        yield messages
    messages += [str(warning.message) for warning in caught if not issubclass(warning.category, _NOT_ABOUT_THE_FILE)]


def _unexplained(path: Path, messages: list[str], handled: Collection[str]) -> list[str]:
    distinct = list(dict.fromkeys(" ".join(message.split()) for message in messages))
    for pattern, problem in _DAMAGE.items():
        if any(re.search(pattern, message) for message in distinct):
            raise damaged(path, problem)
    return [text for text in distinct if not any(re.search(pattern, text) for pattern in (*HARMLESS, *handled))]
