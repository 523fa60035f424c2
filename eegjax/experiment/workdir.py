"""The work directory: one run's own, and never overwritten unasked."""

import contextlib
import errno
import glob
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from eegjax.challenges.submissions import SUBMISSION_FILES
from eegjax.config import as_tuple, resolve
from eegjax.config.defaults import given_keys, is_of_first_release, with_stored_defaults
from eegjax.console import show
from eegjax.data.cache import digest, discard
from eegjax.errors import UserError
from eegjax.experiment.identity import describe_run, essential_keys, find_conflict, is_of_older_reader
from eegjax.experiment.loading import refuse_ignored
from eegjax.experiment.plan import Inputs, Plan, make_plan
from eegjax.files import FORMAT_VERSION, as_json, read_json, without_locks, write_json
from eegjax.hosts import on_leader, require_agreement
from eegjax.models.origins import class_from
from eegjax.models.registry import NETWORKS, register
from eegjax.readers.opening import listed_files
from eegjax.report.provisional import PROVISIONAL
from eegjax.splits.audit import AUDIT_VERSION, LeakError
from eegjax.splits.design import DESIGN_VERSION
from eegjax.trained.runs import CHECKPOINTS, FINAL_MODEL

_RUN_FILE = "run.json"
# The first marks a run as finished, so it has to go first.
_OUTPUTS = (
    "results.json",
    PROVISIONAL,
    CHECKPOINTS,
    "predictions.csv",
    "validation.csv",
    "folds.csv",
    "design.csv",
    "history.csv",
    "relevance.json",
    "patterns.json",
    "figures",
    "tables",
    "tensorboard",
    FINAL_MODEL,
    "report.html",
    *SUBMISSION_FILES,
)


def default_workdir(name: str, config: ConfigDict) -> Path:
    """Returns the folder under `runs` for a config's name and settings, or the one in which that command began."""
    # The source is part of the name, so that two folders of recordings do not meet in one work directory.
    setting = digest(essential_keys(config.to_dict(), changed_only=True), config.data.source, config.data.sources)
    named = Path("runs", f"{Path(name).stem}-{setting[:8]}")

    def is_begun_in(folder: Path) -> bool:
        if not (stored := _stored_run(folder)):
            return False
        there, here = stored["config"], as_json(with_stored_defaults(config, stored).to_dict())
        same_files = all(there["data"][key] == here["data"][key] for key in ("source", "sources"))
        return same_files and essential_keys(there) == essential_keys(here)

    def find() -> Path:
        # Under other defaults, the same command gave another name.
        others = [] if named.exists() else sorted(named.parent.glob(f"{glob.escape(Path(name).stem)}-{'?' * 8}"))
        return next(filter(is_begun_in, others), named)

    return on_leader(find)


def plan_in(
    config: ConfigDict,
    workdir: str | Path,
    *,
    overwrite: bool,
    final: bool = False,
    in_track: bool = False,
    inputs: Inputs | None = None,
) -> Plan:
    """Returns the config's plan. A run that is stored there keeps the defaults and folds that it was begun with.

    Args:
        in_track: Whether other runs share the config, for which a setting that this one ignores may be meant.
    """
    stored = {} if overwrite else on_leader(lambda: _stored_run(Path(workdir).expanduser()))
    begun, now = with_stored_defaults(config, stored) if stored else config, essential_keys(config.to_dict())
    for key, value in essential_keys(begun.to_dict()).items():
        if value != now.get(key):
            show(f"An earlier release began {workdir}, so {key} stays {value!r}. --overwrite would start anew.")
    if first_release := bool(stored) and is_of_first_release(stored):  # It refused less.
        begun.protocol.allow_confounded = True
    elif not (in_track and config.data.target == "label"):
        refuse_ignored(begun)
    version = stored.get("design_version", 1) if stored else DESIGN_VERSION
    return make_plan(
        begun,
        final=final,
        given=given_keys(config),
        is_begun=bool(stored),
        first_release=first_release,
        design_version=version,
        inputs=inputs,
    )


def plan_unless_outdated(config: ConfigDict, workdir: str | Path, *, overwrite: bool) -> Plan | None:
    """As `plan_in`, but warns and returns None for a finished run that this release reads otherwise or refuses."""
    try:
        plan: Plan | UserError = plan_in(config, workdir, overwrite=overwrite)
    except UserError as refusal:
        plan = refusal
    if not overwrite and (warning := on_leader(lambda: _why_outdated(Path(workdir).expanduser(), config, plan))):
        show(f"Warning: {warning}")
        return None
    if isinstance(plan, UserError):
        raise plan
    return plan


def _why_outdated(folder: Path, config: ConfigDict, now: Plan | UserError) -> str | None:
    """`now` is the config's plan, or why it is refused."""
    if not (stored := _stored_run(folder)) or not (folder / "results.json").exists():
        return None
    is_same = essential_keys(stored["config"]) == essential_keys(with_stored_defaults(config, stored).to_dict())
    if not is_same or stored["config"]["data"]["source"] != str(config.data.source):
        return None
    if isinstance(now, LeakError) and stored.get("audit_version", 0) < AUDIT_VERSION:
        return (
            f"an earlier release finished {folder}, and the stored results below may be wrong, because this "
            f"release finds a leak in it: {now}"
        )
    if not (is_of_older_reader(stored) and _is_newer_than_its_files(folder / _RUN_FILE, config.data)):
        return None
    if isinstance(now, Plan) and stored.get("data") == describe_run(now)["data"]:
        return None
    way_out = "--overwrite would train on them as they read now."
    way_out = way_out if isinstance(now, Plan) else f"This release refuses them: {now}"
    return (
        f"the data of {folder} now read differently. An earlier release finished this run, and may have "
        f"misread its files, so the stored results below may be wrong. {way_out}"
    )


def _is_newer_than_its_files(run_file: Path, data: ConfigDict) -> bool:
    with contextlib.suppress(UserError, OSError):
        files = map(Path.stat, listed_files(data.source, pattern=data.pattern, encoding=data.encoding or None))
        # The time of the last change also tells a file that was moved into place.
        return all(max(file.st_mtime_ns, file.st_ctime_ns) <= run_file.stat().st_mtime_ns for file in files)
    return False


def _stored_run(folder: Path) -> dict[str, Any]:
    """Returns the contents of `run.json`, or nothing if it has no usable config. Claiming the folder explains that."""
    with contextlib.suppress(UserError, KeyError, TypeError, ValueError, AttributeError):
        stored = read_json(folder / _RUN_FILE, newest=FORMAT_VERSION)
        with_stored_defaults(resolve(ConfigDict(stored["config"])), stored)
        return stored
    return {}


def stored_config(workdir: str | Path) -> ConfigDict:
    """Returns the config of the run in a work directory."""
    if not (path := Path(workdir, _RUN_FILE).expanduser()).exists():
        raise UserError(f"{workdir} holds no run to take the config from. Give --config.")
    stored = read_json(path, newest=FORMAT_VERSION)
    if stored.get("methods") and not all(":" in name for name in as_tuple(stored["config"]["model"]["name"])):
        raise UserError(f"{workdir} holds only the name of its Network or estimator. Give its config with --config.")
    if (path := path.with_name("results.json")).exists():  # The config has only the name of a user's class.
        for candidate in read_json(path)["candidates"]:
            if "origin" in candidate and candidate["model"] not in NETWORKS and ":" not in candidate["model"]:
                register(candidate["model"], class_from(candidate["origin"], candidate["model"]))
    return resolve(ConfigDict(stored["config"]))


@contextlib.contextmanager
def claim_workdir(workdir: str | Path, plan: Plan, *, overwrite: bool) -> Iterator[Path]:
    """Yields the folder, locked against other runs, once it is known to hold no other run's files."""
    folder, run = Path(workdir).expanduser().absolute(), describe_run(plan)
    require_agreement(
        digest(essential_keys(run["config"]), run["config"]["cohort"], run["data"], run["code"], run["folds"])
    )

    def claim() -> None:
        try:
            if overwrite and (folder / _RUN_FILE).exists():
                for name in _OUTPUTS:
                    discard(folder / name)
            else:
                require_no_conflict(plan, folder, run)
        except OSError as error:
            raise _unwritable(folder, error) from error
        if overwrite or not (folder / _RUN_FILE).exists():
            write_json(run, folder / _RUN_FILE)
        elif not (folder / ("results.json" if "tested" in run["folds"] else FINAL_MODEL)).exists():
            stored = read_json(folder / _RUN_FILE)
            begun = {"config": stored["config"], "defaults": stored.get("defaults")}
            write_json(run | begun | {"folds": stored.get("folds", {}) | run["folds"]}, folder / _RUN_FILE)

    with locked(folder):
        on_leader(claim)
        yield folder


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes a folder, and keeps other runs out of it."""

    held = filelock.FileLock(folder / ".lock", timeout=0)

    def lock() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Without locks, filelock warns and lets the file's presence count. The first checkpoint then explains.
            with warnings.catch_warnings(record=True, action="always") as warned:
                held.acquire()
        except filelock.Timeout:
            message = f"Another run is using {folder}. Wait for it, or choose another --workdir."
            if any("flock" in str(warning.message) for warning in warned):
                message += f" Its file system cannot lock files, so if no run is using it, delete {held.lock_file}."
            raise UserError(message) from None
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise without_locks(folder, error.strerror) from error
            raise _unwritable(folder, error) from error

    try:
        on_leader(lock)
        yield
    finally:
        with contextlib.suppress(OSError):  # Where locks have stopped working, this would hide the message about that.
            held.release()


def _unwritable(folder: Path, error: OSError) -> UserError:
    return UserError(f"Cannot write to {folder}: {error.strerror}. Choose another --workdir.")


def require_no_conflict(plan: Plan, folder: Path, run: dict[str, Any] | None = None) -> None:
    """Raises a `UserError` that shows the difference, if the folder holds another run."""
    if (folder / _RUN_FILE).exists():
        stored = read_json(folder / _RUN_FILE, newest=FORMAT_VERSION)
        if conflict := find_conflict(stored, run or describe_run(plan), plan, folder):
            raise UserError(f"{folder} holds {conflict}\nChoose another --workdir, or replace it with --overwrite.")
    # Names such as `figures` are common, and what we did not write is not ours to delete.
    elif foreign := ", ".join(name for name in _OUTPUTS if (folder / name).exists()):
        raise UserError(f"{folder} holds {foreign} of an unknown run. Move them, or choose another --workdir.")
