"""The work directory: one run's own, and never overwritten unasked."""

import contextlib
import copy
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from eegjax.challenges.submissions import SUBMISSION_FILES
from eegjax.config import MIN_EPOCH_STEPS, assign, own_data_config, resolve
from eegjax.console import show
from eegjax.data.cache import digest, discard
from eegjax.errors import UserError
from eegjax.experiment.identity import describe_run, essential_keys, find_conflict
from eegjax.experiment.loading import refuse_ignored
from eegjax.experiment.outdated import only_the_reader_changed, outdated_message
from eegjax.experiment.plan import Plan, make_plan
from eegjax.files import FORMAT_VERSION, read_json, write_json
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
    """Returns the folder under `runs` for a config's name and settings, which an earlier release may have begun."""

    def named(own: ConfigDict) -> Path:
        # The source is part of the name, so that two folders of recordings do not meet in one work directory.
        setting = digest(essential_keys(own.to_dict(), changed_only=True), own.data.source, own.data.sources)
        return Path("runs", f"{Path(name).stem}-{setting[:8]}")

    for earlier in map(named, _as_first_released(config)):
        # Once overwritten, that folder holds a run with today's settings.
        if _is_of_first_release(earlier) or _stored_keys(earlier) == essential_keys(config.to_dict()):
            return earlier
    return named(config)


def plan_in(
    config: ConfigDict, workdir: str | Path, *, overwrite: bool, final: bool = False, in_track: bool = False
) -> Plan:
    """Returns the config's plan. A run that an earlier release began keeps the settings and folds that it had.

    Args:
        in_track: Whether other runs share the config, for which a setting that this one ignores may be meant.
    """
    if overwrite or not _is_of_first_release(Path(workdir).expanduser()):
        if not (in_track and config.data.target == "label"):
            refuse_ignored(config)
        return make_plan(config, final=final)
    earlier = _as_begun(config, Path(workdir).expanduser())
    now = essential_keys(config.to_dict())
    for key, value in essential_keys(earlier.to_dict()).items():
        if value != now[key]:
            show(f"An earlier release began {workdir}, so {key} stays {value!r}. --overwrite would start anew.")
    return make_plan(earlier, final=final, forgive_exceptions=False)


def plan_unless_outdated(config: ConfigDict, workdir: str | Path, *, overwrite: bool) -> Plan | None:
    """As `plan_in`, but warns and returns None if this run was finished there on data that now read otherwise."""
    plan, refusal, folder = None, None, Path(workdir).expanduser()
    try:
        plan = plan_in(config, workdir, overwrite=overwrite)
    except UserError as error:
        refusal = error
    then = _as_begun(config, folder) if _is_of_first_release(folder) else config

    def is_outdated() -> bool:
        stored = _stored_run(folder)
        if overwrite or not only_the_reader_changed(then, stored, folder / _RUN_FILE):
            return False
        return plan is None or stored.get("data") != describe_run(plan)["data"]

    if on_leader(is_outdated):
        show(outdated_message(workdir, refusal))
        return None
    if refusal:
        raise refusal
    return plan


def _stored_run(folder: Path) -> dict[str, Any]:
    with contextlib.suppress(UserError):  # Claiming the folder explains a damaged file.
        return read_json(folder / _RUN_FILE)
    return {}


def _stored_keys(folder: Path) -> dict[str, Any] | None:
    def look() -> dict[str, Any] | None:
        with contextlib.suppress(KeyError, TypeError, AssertionError):
            return essential_keys(_stored_run(folder)["config"])
        return None

    return on_leader(look)


def _is_of_first_release(folder: Path) -> bool:
    def look() -> bool:
        with contextlib.suppress(KeyError, TypeError):
            return "balance" not in _stored_run(folder)["config"]["protocol"]
        return False

    return on_leader(look)


def _as_begun(config: ConfigDict, folder: Path) -> ConfigDict:
    """Returns the config as the first release had it for the run in this folder, or as nearly as the command allows."""
    stored = _stored_keys(folder) or {}
    return min(
        _as_first_released(config),
        key=lambda own: sum(stored.get(key) != value for key, value in essential_keys(own.to_dict()).items()),
    )


def _as_first_released(config: ConfigDict) -> Iterator[ConfigDict]:
    """Yields what the same command may have meant then. A value that is now a default may have been asked for."""
    config = resolve(config)
    config.protocol.allow_confounded = True
    if config.data.dataset == "folder":  # Elsewhere it is no shipped default, so the user has asked for it.
        config.protocol.balance = False
    if config.model.name == "experts" and not (config.model.adapt or config.model.options):
        config.model.name = "recipe"  # The default then.
    if config.data.variant == "short" and config.protocol.name != "loto":  # Only `amigos_fixed` has it by default.
        config.data.variant = ""
    then: dict[str, tuple[Any, ...]] = {}
    if config.train.min_epoch_steps == MIN_EPOCH_STEPS:  # So the config builds on `own_data_config`.
        rate = own_data_config().train.learning_rate
        changed: dict[str, tuple[Any, list[Any]]] = {
            "train.min_epoch_steps": (MIN_EPOCH_STEPS, [1]),
            "train.learning_rate": (rate, [1e-3, rate]),
            "protocol.validation_fraction": (None, [0.2]),
            "train.select_by": (None, ["balanced_accuracy", "accuracy"]),
            "train.cosine_half_period": (config.train.epochs, [100, config.train.epochs]),
        }
        then = {key: tuple(values) for key, (now, values) in changed.items() if config[key] == now}
    for values in itertools.product(*then.values()):
        own = copy.deepcopy(config)
        for key, value in zip(then, values, strict=True):
            assign(own, key, value)
        yield own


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
            write_json(
                run | {"config": stored["config"], "folds": stored.get("folds", {}) | run["folds"]}, folder / _RUN_FILE
            )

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
