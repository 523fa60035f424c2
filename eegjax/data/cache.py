"""Where cached files live, how they are named, and how they are written."""

import contextlib
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from datasets_tfds.corpus import default_data_dir
from eegjax.errors import UserError


def cache_root() -> Path:
    """Returns the folder of all caches: `TFDS_DATA_DIR`, or else TFDS's default."""
    return default_data_dir()


def digest(*json_values: object) -> str:
    """Returns a 16-digit hex hash of JSON or NumPy values, which is the same in every process."""
    text = json.dumps(json_values, sort_keys=True, default=_as_python)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary sibling of `path` to write, which replaces `path` if the block succeeds.

    Readers never see half a file. Of several concurrent writers, the last to finish wins.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    # The suffix stays, because writers such as `np.save` append theirs when it is missing.
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary)
        else:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def caching(path: Path) -> Iterator[Path]:
    """Like `atomic_path`, but raises a `UserError` if the cache cannot be written."""
    try:
        with atomic_path(path) as temporary:
            yield temporary
    except OSError as error:
        raise UserError(
            f"Cannot write the cache in {path.parent}: {error}. Set TFDS_DATA_DIR to a folder with room."
        ) from error


def discard(path: Path) -> None:
    """Removes a file or folder if it exists. A folder is renamed first, so that nobody ever finds half of it."""
    if path.is_dir():
        shutil.rmtree(path.rename(path.with_name(f".{path.name}.{uuid.uuid4().hex}")))
    else:
        path.unlink(missing_ok=True)


def _as_python(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"Cannot digest a {type(value).__name__}. Convert it to a JSON value first.")
