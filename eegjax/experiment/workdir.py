"""The work directory: one run's own, and never overwritten unasked."""

import contextlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from eegjax.config import default_config, resolve
from eegjax.data.cache import digest, discard
from eegjax.data.trials import ID_COLUMNS
from eegjax.errors import UserError, first_few
from eegjax.experiment.plan import Plan
from eegjax.hosts import on_leader, require_agreement
from eegjax.models.registry import is_shipped
from eegjax.reporting.files import as_json, read_json, write_json
from eegjax.reporting.results import FORMAT_VERSION
from eegjax.reporting.submissions import SUBMISSION_FILES
from eegjax.trained.runs import CHECKPOINTS, FINAL_MODEL

_RUN_FILE = "run.json"
# The first marks a run as finished, so it has to go first.
_OUTPUTS = (
    "results.json",
    CHECKPOINTS,
    "predictions.csv",
    "validation.csv",
    "folds.csv",
    "history.csv",
    "relevance.json",
    "figures",
    "tables",
    "tensorboard",
    FINAL_MODEL,
    "report.html",
    *SUBMISSION_FILES,
)
# These say where the data are and how the work is spread. Neither changes a result.
_INCIDENTAL = ("data.source", "cohort.")


def essential_keys(config: dict[str, Any], *, changed_only: bool = False) -> dict[str, Any]:
    """Returns the values that decide a result, by dotted key. A key that is newer than the config has its default."""
    defaults = flatten_dict(as_json(default_config().to_dict()), sep=".")
    return {
        key: value
        for key, value in (defaults | flatten_dict(as_json(config), sep=".")).items()
        if not key.startswith(_INCIDENTAL) and not (changed_only and key in defaults and value == defaults[key])
    }


def stored_config(workdir: str | Path) -> ConfigDict:
    """Returns the config of the run in a work directory."""
    if not (path := Path(workdir, _RUN_FILE).expanduser()).exists():
        raise UserError(f"{workdir} holds no run to take the config from. Give --config.")
    return resolve(ConfigDict(read_json(path, newest=FORMAT_VERSION)["config"]))


def describe_run(config: ConfigDict, plan: Plan) -> dict[str, Any]:
    """Returns what tells a run apart from others."""
    table, networks = plan.trials.table, {type(own.network) for own in plan.inputs if own.network is not None}
    per_subject = table[[*ID_COLUMNS, "label", "split", "source_key"]].groupby(["dataset", "subject"])
    return as_json(
        {
            "format_version": FORMAT_VERSION,
            "config": config.to_dict(),
            "data": {"classes": digest(plan.trials.class_names)}
            | {
                f"{dataset}/subject {subject}": digest(own.to_numpy().tolist())
                for (dataset, subject), own in per_subject
            },
            "code": {kind.__qualname__: _source_digest(kind) for kind in networks if not is_shipped(kind)},
        }
    )


@contextlib.contextmanager
def claim_workdir(workdir: str | Path, run: dict[str, Any], *, overwrite: bool) -> Iterator[Path]:
    """Yields the folder, locked against other runs, once it is known to hold no other run's files."""
    folder = Path(workdir).expanduser().absolute()
    require_agreement(digest(essential_keys(run["config"]), run["config"]["cohort"], run["data"], run["code"]))

    def claim() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
            if overwrite and (folder / _RUN_FILE).exists():
                for name in _OUTPUTS:
                    discard(folder / name)
            else:
                require_no_conflict(folder, run)
        except filelock.Timeout:
            raise UserError(f"Another run is using {folder}. Wait for it, or choose another --workdir.") from None
        except OSError as error:
            raise UserError(f"Cannot write to {folder}: {error.strerror}. Choose another --workdir.") from error
        if overwrite or not (folder / _RUN_FILE).exists():
            write_json(run, folder / _RUN_FILE)

    with contextlib.ExitStack() as stack:
        on_leader(claim)
        yield folder


def require_no_conflict(folder: Path, run: dict[str, Any]) -> None:
    """Raises a `UserError` that shows the difference, if the folder holds another run."""
    # Names such as `figures` are common, and what we did not write is not ours to delete.
    if not (folder / _RUN_FILE).exists() and (foreign := [name for name in _OUTPUTS if (folder / name).exists()]):
        raise UserError(
            f"{folder} holds {', '.join(foreign)} of an unknown run. Move them, or choose another --workdir."
        )
    if (folder / _RUN_FILE).exists() and (conflict := _conflict(folder, run)):
        raise UserError(f"{folder} holds {conflict}\nChoose another --workdir, or replace it with --overwrite.")


def _conflict(folder: Path, run: dict[str, Any]) -> str | None:
    stored = read_json(folder / _RUN_FILE, newest=FORMAT_VERSION)
    try:
        there, here = (essential_keys(own["config"]) for own in (stored, run))
        data, code = (_differing(stored[key], run[key]) for key in ("data", "code"))
    except (ValueError, KeyError, TypeError, AttributeError, AssertionError):
        return f"a {_RUN_FILE} that this program cannot read."
    if keys := _differing(there, here):
        lines = (f"\n  {key}: {there.get(key)!r} there, {here.get(key)!r} here" for key in keys)
        return f"a run with a different config:{''.join(lines)}"
    if data:
        return f"a run on different data. Trials, labels or samples differ for: {first_few(data, 5)}."
    return f"a run from before the code of {', '.join(code)} changed." if code else None


def _differing(there: dict[str, Any], here: dict[str, Any]) -> list[str]:
    return [key for key in sorted({*there, *here}) if there.get(key) != here.get(key)]


def _source_digest(network: type) -> str:
    """Without this, an edited model would get the results of the one before."""
    try:
        return digest(inspect.getsource(network))
    except (OSError, TypeError):  # A class from a notebook or a prompt has no file, but its methods have code.
        methods = (inspect.unwrap(value) for _, value in sorted(vars(network).items()) if inspect.isfunction(value))
        codes = [method.__code__ for method in methods if method.__module__ == network.__module__]
        constants = [[repr(value) for value in code.co_consts if not inspect.iscode(value)] for code in codes]
        return digest([(code.co_code.hex(), code.co_names) for code in codes], constants)
