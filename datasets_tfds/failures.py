"""The errors for corpus files that a user can mend."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


class CorpusError(ValueError):
    """A missing, damaged or wrong file. The message names the cause and the way out."""


def bad_file(path: Path, problem: str) -> CorpusError:
    """Returns the error for a source file that cannot be used."""
    return CorpusError(
        f"Cannot use {path}: {problem.rstrip('.')}. Replace it with a fresh copy from the corpus's download, "
        "or move it out of the folder to go on without it."
    )


@contextlib.contextmanager
def parsing(path: Path, file_type: str) -> Iterator[None]:
    """Blames the file for whatever a parser raises: on damaged input they raise nearly every type of exception."""
    try:
        yield
    except CorpusError:
        raise
    except Exception as error:
        raise bad_file(path, f"it is not a complete, readable {file_type} file ({error})") from error
