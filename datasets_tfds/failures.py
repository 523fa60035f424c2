"""The error raised for a missing or damaged corpus file, which the user can put right."""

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
    """Turns a parser's exception into a `CorpusError` that names the file. Damaged input can raise nearly any type."""
    try:
        yield
    except CorpusError:
        raise
    except Exception as error:
        raise bad_file(path, f"it is not a complete, readable {file_type} file ({error})") from error
