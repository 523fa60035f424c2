"""What tells one run from another: its settings, data, folds and models. `run.json` holds it."""

import itertools
from pathlib import Path
from typing import Any

from flax.traverse_util import flatten_dict

from eegjax.config import default_config
from eegjax.config.defaults import defaults_record
from eegjax.data.cache import digest
from eegjax.data.trials import ID_COLUMNS
from eegjax.errors import first_few
from eegjax.evaluation.predictions import fold_table
from eegjax.experiment.plan import Plan
from eegjax.files import FORMAT_VERSION, as_json, read_stored_table
from eegjax.methods.module_method import ModuleMethod
from eegjax.models.calling import class_of
from eegjax.models.fingerprint import probe, probes_agree, source_digests
from eegjax.models.registry import is_shipped
from eegjax.readers.opening import READER_VERSION
from eegjax.splits.audit import AUDIT_VERSION

# These say where the data are, how the work is spread, and what is allowed. None changes a result.
_INCIDENTAL = ("data.source", "cohort.", "protocol.allow_confounded")


def essential_keys(config: dict[str, Any], *, changed_only: bool = False) -> dict[str, Any]:
    """Returns the values that decide a result, by dotted key. A key that is newer than the config has its default."""
    defaults = flatten_dict(as_json(default_config().to_dict()), sep=".")
    return {
        key: value
        for key, value in (defaults | flatten_dict(as_json(config), sep=".")).items()
        if not key.startswith(_INCIDENTAL) and not (changed_only and key in defaults and value == defaults[key])
    }


def describe_run(plan: Plan) -> dict[str, Any]:
    """Returns the contents of `run.json`."""
    trials = plan.study.trials
    per_subject = trials.table[[*ID_COLUMNS, "label", "split", "source_key"]].groupby(["dataset", "subject"])
    subjects = {"{}/subject {}".format(*name): digest(rows.to_numpy().tolist()) for name, rows in per_subject}
    user_modules = {
        f"{model.name}{model.options or ''}": (model.module, model.shape_in(plan.study))
        for model in plan.method.models()
        if isinstance(model, ModuleMethod) and not is_shipped(class_of(model.module))
    }
    sides = [(fold.name, fold.train, fold.validation, fold.test) for fold in plan.folds]
    purpose = "tested" if len(plan.folds[0].test) else "final"
    start = {f"{purpose} start": plan.description["start"]["digest"]} if "start" in plan.description else {}
    return as_json(
        {
            "format_version": FORMAT_VERSION,
            "reader_version": READER_VERSION,
            "audit_version": AUDIT_VERSION,
            "design_version": plan.study.design.version,
            "config": plan.description["config"],
            "defaults": defaults_record(plan.description["config"]),
            "data": {"classes": digest(trials.class_names)} | subjects,
            "code": dict(item for module in user_modules.values() for item in source_digests(*module).items()),
            "computation": {name: probe(*module) for name, module in user_modules.items()},
            "methods": [
                {"name": model.name} | found for model in plan.method.models() if (found := model.fingerprint())
            ],
            # A final model shares its folder with the cross-validation, and either may come first.
            "folds": {purpose: digest(sides, dict(plan.study.design.groups))} | start,
        }
    )


def is_of_older_reader(stored: dict[str, Any]) -> bool:
    """Returns whether a stored run read the user's own files with an earlier reader."""
    return bool(stored["config"]["data"]["dataset"] == "folder" and stored.get("reader_version", 1) < READER_VERSION)


def find_conflict(stored: dict[str, Any], run: dict[str, Any], plan: Plan, folder: Path) -> str | None:
    """Returns how the run that is stored in a folder differs, as the end of a sentence, or None if it is this one."""
    try:
        there, here = (essential_keys(record["config"]) for record in (stored, run))
        data, probes, folds = _differing(stored["data"], run["data"]), stored.get("computation"), stored.get("folds")
        computed = run["computation"]
        # The first release stored neither of the last two, and the source of a network's own class only.
        code = [key for key in _differing(stored["code"], run["code"]) if probes is not None or key in stored["code"]]
        edited = [key for key, then in (probes or {}).items() if not probes_agree(then, computed.get(key, []))]
        pairs: Any = itertools.zip_longest(stored.get("methods", []), run["methods"], fillvalue={})
        methods = [(now or then)["name"] for then, now in pairs if not _is_same_method(then, now)]
        changed = [kind for kind, now in run["folds"].items() if (folds or {}).get(kind, now) != now]
    except (ValueError, KeyError, TypeError, AttributeError, AssertionError):
        return "a run.json that this program cannot read."
    if keys := _differing(there, here):
        lines = (f"\n  {key}: {there.get(key)!r} there, {here.get(key)!r} here" for key in keys)
        return f"a run with a different config:{''.join(lines)}"
    if data:
        older = (
            " Either the files changed, or they now read differently than in the release that began this run. "
            "What it finished still opens, with `eegjax report` or load_results."
        ) * is_of_older_reader(stored)
        return f"a run on different data. Trials, labels or samples differ for: {first_few(data, 5)}.{older}"
    if any(kind.endswith("start") for kind in changed):
        return "a run that started from other weights. What model.start holds has changed since."
    if code or edited:
        return f"a run from before the code of {', '.join(code or edited)} changed."
    if methods:
        return f"a run from before the loss, optimiser, settings, code or predictions of {methods[0]} changed."
    if changed or ("tested" in run["folds"].keys() - (folds or {}) and _tested_otherwise(plan, folder)):
        return "a run with different folds or another design. Has the trials' stimulus or recording changed?"
    return None


def _is_same_method(then: dict[str, Any], now: dict[str, Any]) -> bool:
    """Traced programs show every edit that matters, but only within one environment. Otherwise the code is compared."""
    traced = None not in (then.get("programs"), now.get("programs")) and then["environment"] == now["environment"]
    return set(_differing(then, now)) <= {"environment", "code" if traced else "programs"}


def _tested_otherwise(plan: Plan, folder: Path) -> bool:
    """Without a digest of its folds, a finished run still has their table."""
    if not (folder / "folds.csv").exists():
        return False
    tables = (read_stored_table(folder / "folds.csv"), fold_table(plan.study.trials, plan.folds, plan.labelled))
    there, here = (table.query("side == 'test'")[["fold", *ID_COLUMNS]].to_numpy().tolist() for table in tables)
    return there != here


def _differing(there: dict[str, Any], here: dict[str, Any]) -> list[str]:
    return [key for key in sorted({*there, *here}) if there.get(key) != here.get(key)]
