"""Finished runs that this release would not repeat: it reads their files otherwise, or its audit refuses them."""

import contextlib
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.errors import UserError
from eegjax.experiment.identity import describe_run, is_of_older_reader
from eegjax.experiment.plan import Plan
from eegjax.readers.opening import listed_files
from eegjax.splits.audit import AUDIT_VERSION, LeakError


def outdated_message(
    config: ConfigDict, stored: dict[str, Any], run_file: Path, now: Plan | UserError | None
) -> str | None:
    """Returns the warning with which a finished run of this config is read back, or None if it is not outdated.

    Args:
        now: The config's plan, or why it is refused.
    """
    if stored["config"]["data"]["source"] != str(config.data.source):
        return None
    if isinstance(now, LeakError) and stored.get("audit_version", 0) < AUDIT_VERSION:
        return (
            f"an earlier release finished {run_file.parent}, and the stored results below may be wrong, because this "
            f"release finds a leak in it: {now}"
        )
    if not (is_of_older_reader(stored) and _is_newer_than_its_files(run_file, config.data)):
        return None
    if isinstance(now, Plan) and stored.get("data") == describe_run(now)["data"]:
        return None
    way_out = "--overwrite would train on them as they read now."
    way_out = way_out if isinstance(now, Plan) else f"This release refuses them: {now}"
    return (
        f"the data of {run_file.parent} now read differently. An earlier release finished this run, and may have "
        f"misread its files, so the stored results below may be wrong. {way_out}"
    )


def _is_newer_than_its_files(run_file: Path, data: ConfigDict) -> bool:
    with contextlib.suppress(UserError, OSError):
        files = (
            path.stat() for path in listed_files(data.source, pattern=data.pattern, encoding=data.encoding or None)
        )
        # The time of the last change also tells a file that was moved into place.
        return all(max(file.st_mtime_ns, file.st_ctime_ns) <= run_file.stat().st_mtime_ns for file in files)
    return False
