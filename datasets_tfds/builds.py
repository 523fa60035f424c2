"""Locks, inspects and removes the folders of built corpora, `data_dir/name/key/version`, without importing TFDS."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

import filelock

KEY = re.compile(r"[0-9a-f]{24}")


def build_lock(root: Path, name: str, key: str) -> filelock.BaseFileLock:
    """Returns the lock that is held while a build is written or removed."""
    (root / "locks").mkdir(parents=True, exist_ok=True)
    return filelock.FileLock(root / "locks" / f"{name}-{key}.lock")


def stored_info(built: Path) -> dict[str, Any]:
    """Returns a build's `dataset_info.json`, or nothing if that is absent or damaged."""
    try:
        info = json.loads((built / "dataset_info.json").read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return info if isinstance(info, dict) else {}


def discard_if_unreadable(built: Path, *, file_format: str) -> None:
    """Removes a build whose `dataset_info.json` does not state the expected file format, so that it is built again.

    Release 0.1.0 wrote such builds when `download_and_prepare` was given a format.
    """

    def is_unreadable() -> bool:
        return built.exists() and stored_info(built).get("fileFormat") != file_format

    if is_unreadable():
        with build_lock(built.parents[2], built.parents[1].name, built.parent.name):
            if is_unreadable():  # Another process may have replaced it meanwhile.
                shutil.rmtree(built)
