"""SHA-256 digests of files, cached on disk so that an unchanged corpus is not read again."""

import contextlib
import hashlib
import os
import time
import uuid
from pathlib import Path

from datasets_tfds.failures import bad_file

# Time stamps are as coarse as 2 s on some file systems, so a younger file could change again and keep its stamp.
SETTLING_SECONDS = 2.0


def content_digest(path: Path) -> str:
    """Returns the SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def remembered_digest(path: Path, *, memo_dir: Path) -> str:
    """Returns the SHA-256 of a source file, reading it only if its size, times or inode have changed."""
    memo = memo_dir / hashlib.sha256(os.fsencode(path.absolute())).hexdigest()
    try:
        status = path.stat()
        if status.st_size == 0:
            raise bad_file(path, "it is empty")
        # Tools can restore the modification time, but not the change time.
        stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
        if digest := _recall(memo, stamp):
            return digest
        settled = time.time() - status.st_ctime >= SETTLING_SECONDS
        digest = content_digest(path)
    except OSError as error:
        raise bad_file(path, f"it cannot be read ({error.strerror})") from error
    if settled:
        _remember(memo, stamp, digest)
    return digest


def _recall(memo: Path, stamp: str) -> str | None:
    try:
        digest, remembered_stamp = memo.read_text().split(" ", 1)
    except (OSError, ValueError):
        return None
    return digest if remembered_stamp == stamp else None


def _remember(memo: Path, stamp: str, digest: str) -> None:
    with contextlib.suppress(OSError):  # A read-only cache still works, only more slowly.
        memo.parent.mkdir(parents=True, exist_ok=True)
        draft = memo.with_suffix(f".{uuid.uuid4().hex}")
        draft.write_text(f"{digest} {stamp}")
        draft.replace(memo)
