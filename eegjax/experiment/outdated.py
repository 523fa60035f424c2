"""Finished runs on files that an earlier release read otherwise than this one does."""

import contextlib
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.errors import UserError
from eegjax.experiment.identity import essential_keys, is_of_older_reader
from eegjax.readers.opening import listed_files


def only_the_reader_changed(config: ConfigDict, stored: dict[str, Any], run_file: Path) -> bool:
    """Whether a stored run is finished, has this config and an older reader, and is newer than all its files."""
    data = config.data
    with contextlib.suppress(UserError, OSError, KeyError, TypeError):
        is_same = essential_keys(stored["config"]) == essential_keys(config.to_dict())
        is_same &= data.dataset == "folder" and stored["config"]["data"]["source"] == str(data.source)
        if is_same and is_of_older_reader(stored) and run_file.with_name("results.json").exists():
            files = [
                path.stat() for path in listed_files(data.source, pattern=data.pattern, encoding=data.encoding or None)
            ]
            # The time of the last change also tells a file that was moved into place.
            return all(max(own.st_mtime_ns, own.st_ctime_ns) <= run_file.stat().st_mtime_ns for own in files)
    return False


def outdated_message(workdir: str | Path, refusal: UserError | None) -> str:
    """Returns what to say when such a run is read back."""
    now = f"This release refuses them: {refusal}" if refusal else "--overwrite would train on them as they read now."
    return (
        f"Warning: the data of {workdir} now read differently. An earlier release finished this run, and may have "
        f"misread its files, so the stored results below may be wrong. {now}"
    )
