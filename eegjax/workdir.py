"""The work directory: one run's own, and never overwritten unasked."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
from flax.traverse_util import flatten_dict

from eegjax.data.cache import digest
from eegjax.data.trials import ID_COLUMNS, Trials
from eegjax.errors import UserError
from eegjax.reporting.results import FORMAT_VERSION, as_json, write_json

_RUN_FILE = "run.json"
_OUTPUTS = ("results.json", "predictions.csv", "folds.csv", "report.html")
# These say where the data are and how the work is spread. Neither changes a result.
_INCIDENTAL = ("data.source", "cohort.")


@contextlib.contextmanager
def claim_workdir(workdir: str | Path, *, config: dict[str, Any], trials: Trials, overwrite: bool) -> Iterator[Path]:
    """Yields the folder, locked against other runs, once it is known to hold no other run's files."""
    folder = Path(workdir).expanduser().absolute()
    data = digest(trials.table[[*ID_COLUMNS, "label", "split", "key"]].to_numpy().tolist(), trials.class_names)
    run = as_json({"format_version": FORMAT_VERSION, "config": config, "data": data})
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
        except filelock.Timeout:
            raise UserError(f"Another run is using {folder}. Wait for it, or choose another --workdir.") from None
        except OSError as error:
            raise UserError(f"Cannot write to {folder}: {error.strerror}. Choose another --workdir.") from error
        if overwrite:
            for name in _OUTPUTS:
                (folder / name).unlink(missing_ok=True)
        elif conflict := _conflict(folder, run):
            raise UserError(f"{folder} holds {conflict}\nChoose another --workdir, or replace it with --overwrite.")
        write_json(run, folder / _RUN_FILE)
        yield folder


def _conflict(folder: Path, run: dict[str, Any]) -> str | None:
    """Returns what the folder holds that this run would destroy."""
    if not (folder / _RUN_FILE).exists():
        foreign = [name for name in _OUTPUTS if (folder / name).exists()]
        return f"{', '.join(foreign)} of an unknown run." if foreign else None
    try:
        stored = json.loads((folder / _RUN_FILE).read_text(encoding="utf-8"))
        if stored["format_version"] > FORMAT_VERSION:
            return "a run of a newer release. Upgrade eegjax to go on with it."
        there, here = (flatten_dict(own["config"], sep=".") for own in (stored, run))
    except (ValueError, KeyError, TypeError):
        return f"a {_RUN_FILE} that this program cannot read."
    differences = [
        f"\n  {key}: {there.get(key)!r} there, {here.get(key)!r} here"
        for key in sorted({*there, *here})
        if there.get(key) != here.get(key) and not key.startswith(_INCIDENTAL)
    ]
    if differences:
        return f"a run with a different config:{''.join(differences)}"
    return None if stored["data"] == run["data"] else "a run on different data: trials, labels or samples changed."
