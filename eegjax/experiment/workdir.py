"""The work directory: one run's own, and never overwritten unasked."""

import contextlib
import glob
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from eegjax.challenges.submissions import SUBMISSION_FILES
from eegjax.config import resolve
from eegjax.config.defaults import is_of_first_release, with_stored_defaults
from eegjax.console import show
from eegjax.data.cache import digest, discard
from eegjax.errors import UserError
from eegjax.experiment.identity import describe_run, essential_keys, find_conflict
from eegjax.experiment.loading import refuse_ignored
from eegjax.experiment.outdated import outdated_message
from eegjax.experiment.plan import Plan, make_plan
from eegjax.files import FORMAT_VERSION, as_json, read_json, write_json
from eegjax.hosts import on_leader, require_agreement
from eegjax.trained.runs import CHECKPOINTS, FINAL_MODEL

_RUN_FILE = "run.json"
# The first marks a run as finished, so it has to go first.
_OUTPUTS = (
    "results.json",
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
    config: ConfigDict, workdir: str | Path, *, overwrite: bool, final: bool = False, in_track: bool = False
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
    if stored and is_of_first_release(stored):  # It refused less, and had a stricter idea of a person's label.
        begun.protocol.allow_confounded = True
        return make_plan(begun, final=final, forgive_exceptions=False)
    if not (in_track and config.data.target == "label"):
        refuse_ignored(begun)
    return make_plan(begun, final=final)


def plan_unless_outdated(config: ConfigDict, workdir: str | Path, *, overwrite: bool) -> Plan | None:
    """As `plan_in`, but warns and returns None for a finished run that this release reads otherwise or refuses."""
    plan, refusal, folder = None, None, Path(workdir).expanduser()
    try:
        plan = plan_in(config, workdir, overwrite=overwrite)
    except UserError as error:
        refusal = error

    def warning() -> str | None:
        if overwrite or not (stored := _stored_run(folder)) or not (folder / "results.json").exists():
            return None
        if essential_keys(stored["config"]) != essential_keys(with_stored_defaults(config, stored).to_dict()):
            return None
        return outdated_message(config, stored, folder / _RUN_FILE, plan or refusal)

    if message := on_leader(warning):
        show(f"Warning: {message}")
        return None
    if refusal:
        raise refusal
    return plan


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
    return resolve(ConfigDict(read_json(path, newest=FORMAT_VERSION)["config"]))


@contextlib.contextmanager
def claim_workdir(workdir: str | Path, plan: Plan, *, overwrite: bool) -> Iterator[Path]:
    """Yields the folder, locked against other runs, once it is known to hold no other run's files."""
    folder, run = Path(workdir).expanduser().absolute(), describe_run(plan)
    require_agreement(
        digest(essential_keys(run["config"]), run["config"]["cohort"], run["data"], run["code"], run["folds"])
    )

    def claim() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
            if overwrite and (folder / _RUN_FILE).exists():
                for name in _OUTPUTS:
                    discard(folder / name)
            else:
                require_no_conflict(folder, plan, run)
        except filelock.Timeout:
            raise UserError(f"Another run is using {folder}. Wait for it, or choose another --workdir.") from None
        except OSError as error:
            raise UserError(f"Cannot write to {folder}: {error.strerror}. Choose another --workdir.") from error
        if overwrite or not (folder / _RUN_FILE).exists():
            write_json(run, folder / _RUN_FILE)
        elif not (folder / ("results.json" if "tested" in run["folds"] else FINAL_MODEL)).exists():
            stored = read_json(folder / _RUN_FILE)
            begun = {"config": stored["config"], "defaults": stored.get("defaults")}
            write_json(run | begun | {"folds": stored.get("folds", {}) | run["folds"]}, folder / _RUN_FILE)

    with contextlib.ExitStack() as stack:
        on_leader(claim)
        yield folder


def require_no_conflict(folder: Path, plan: Plan, run: dict[str, Any] | None = None) -> None:
    """Raises a `UserError` that shows the difference, if the folder holds another run."""
    # Names such as `figures` are common, and what we did not write is not ours to delete.
    if not (folder / _RUN_FILE).exists() and (foreign := [name for name in _OUTPUTS if (folder / name).exists()]):
        raise UserError(
            f"{folder} holds {', '.join(foreign)} of an unknown run. Move them, or choose another --workdir."
        )
    if not (folder / _RUN_FILE).exists():
        return
    if conflict := find_conflict(
        read_json(folder / _RUN_FILE, newest=FORMAT_VERSION), run or describe_run(plan), plan, folder
    ):
        raise UserError(f"{folder} holds {conflict}\nChoose another --workdir, or replace it with --overwrite.")
