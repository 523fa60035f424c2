"""An ablation: one ordinary run for each combination of values and each seed, trained in cohorts where they can be."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import numbers
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from ml_collections import ConfigDict

from eegjax.config import as_tuple, resolve, with_values
from eegjax.config.own_methods import as_names, is_estimator
from eegjax.console import show
from eegjax.data.cache import digest, discard
from eegjax.errors import UserError
from eegjax.experiment.identity import describe_run, essential_keys
from eegjax.experiment.loading import refuse_ignored
from eegjax.experiment.plan import Plan, make_plan
from eegjax.experiment.run import run_plan
from eegjax.experiment.shortening import ways_to_shorten
from eegjax.experiment.workdir import locked, plan_in, require_no_conflict
from eegjax.files import as_json, write_table
from eegjax.hosts import on_leader
from eegjax.methods.adapted import Adapted
from eegjax.methods.forecast import Forecast
from eegjax.methods.matched import Matched
from eegjax.methods.method import Fitted
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.store import DivergedError, Store
from eegjax.report.ablation import ablation_table
from eegjax.report.results import Results
from eegjax.target import is_labelled

TABLE = "sweep.csv"

_COHORTS = "cohorts"
_HYPERPARAMETERS = ("learning_rate", "weight_decay")  # A member has its own, as it has its own seed.


class _Run(NamedTuple):
    variant: int
    plan: Plan
    folder: Path | None


def sweep(
    config: ConfigDict,
    values: Mapping[str, Iterable[Any]],
    *,
    seeds: int | Iterable[int] = 1,
    workdir: str | Path | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Returns a row for each combination of values: its mean score and interval, and its difference from the first.

    Every variant is tested, so the best score of a sweep is optimistic. To choose a value, list it in the config.

    Args:
        values: For each dotted key, the values to try. `model.name` takes any method.
        seeds: The seeds, or how many to take from the config's on.
        workdir: With one, the sweep resumes, and keeps its table and a work directory for each run.

    Examples:
        >>> config = eegjax.load_config("quickstart")
        >>> config.model.name, config.protocol.name = "lda", "loso"
        >>> table = eegjax.sweep(config, {"model.options.features": ["spectrum", "bandpower"]})
        >>> table[["score", "low", "high", "difference"]].shape
        (2, 4)
    """
    root, variants = None if workdir is None else Path(workdir).expanduser().absolute(), _variants(values)
    runs = [
        _planned(
            index,
            with_values(config, variant | {"seed": seed}),
            root and root / _folder(variant) / f"seed-{seed}",
            overwrite,
        )
        for index, variant in enumerate(variants)
        for seed in _seeds(seeds, resolve(config).seed)
    ]
    if unused := set(values).intersection(*(run.plan.unused(values) for run in runs)):
        raise UserError(f"No model of this sweep can use {', '.join(sorted(unused))}. Sweep another key or model.")
    results: list[list[Results | None]] = [[] for _ in variants]
    with locked(root) if root else contextlib.nullcontext():
        if root and overwrite:
            on_leader(lambda: discard(root / _COHORTS))
        store = Store(root and root / _COHORTS, every_seconds=config.cohort.checkpoint_seconds)
        for run, trained in _trained_in_cohorts(runs, store if root else None, overwrite=overwrite):
            try:
                found = run_plan(
                    run.plan,
                    run.folder,
                    overwrite=overwrite,
                    started=time.perf_counter(),
                    trained=trained,
                    report=False,
                )
            except DivergedError:
                found = None
            results[run.variant].append(found)
        table = ablation_table([as_json(variant) for variant in variants], results)
        if root:
            on_leader(lambda: write_table(table.assign(note=table.attrs["note"]), root / TABLE))
            on_leader(lambda: discard(root / _COHORTS))
    show(table.attrs["note"])
    return table


def _variants(values: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(values, Mapping):
        raise UserError("Give the values as a dict, such as {'train.learning_rate': [0.001, 0.01]}.")
    if "seed" in values:
        raise UserError("The seeds are averaged and not compared. Give them as seeds.")
    listed = {}
    for key, given in values.items():
        if (
            isinstance(given, str | Mapping)
            or is_estimator(given)
            or not isinstance(given, Iterable)
            or not (items := as_tuple(given))
        ):
            raise UserError(f"{key} has {given!r}. Give a list of the values to try.")
        is_plain = key == "model.name" and not any(isinstance(item, list | tuple) for item in items)
        listed[key] = as_names(items) if is_plain else items
        if len({repr(item) for item in listed[key]}) < len(items):
            raise UserError(f"{key} has a value twice. Give each once.")
    return [dict(zip(listed, combination, strict=True)) for combination in itertools.product(*listed.values())]


def _seeds(seeds: int | Iterable[int], first: int) -> Sequence[int]:
    listed = range(first, first + int(seeds)) if isinstance(seeds, numbers.Integral) else as_tuple(seeds)
    if not listed or len(set(listed)) < len(listed):
        raise UserError(f"seeds is {seeds!r}. Give a number above 0, or a list of different seeds.")
    return listed


def _folder(variant: Mapping[str, Any]) -> str:
    text = ",".join(f"{key.rpartition('.')[2]}={value}" for key, value in variant.items())
    return f"{re.sub(r'[^A-Za-z0-9=+,.-]+', '_', text)[:80] or 'run'}-{digest(sorted(variant), text)[:6]}"


def _planned(variant: int, config: ConfigDict, folder: Path | None, overwrite: bool) -> _Run:
    """All runs are planned first, so that no mistake shows only after hours of training."""
    if folder is None:
        refuse_ignored(config)
    plan = make_plan(config) if folder is None else plan_in(config, folder, overwrite=overwrite)
    if not is_labelled(plan.study.trials.labels).all():
        raise UserError("The test labels are hidden, so a sweep has no score to compare. Choose another protocol.")
    if folder and not overwrite:
        on_leader(lambda: require_no_conflict(plan, folder))
    return _Run(variant, plan, folder)


def _trained_in_cohorts(
    runs: Sequence[_Run], saving: Store | None, *, overwrite: bool
) -> Iterator[tuple[_Run, list[Fitted] | None]]:
    """Yields each run: with its members, if it shared a cohort with runs that differ only in what members may."""
    cohorts, of_members = collections.defaultdict(list), ("seed", *(f"train.{key}" for key in _HYPERPARAMETERS))
    for run in runs:
        is_done = run.folder and not overwrite and on_leader((run.folder / "results.json").exists)
        layers = run.plan.method.layers()
        if is_done or not all(isinstance(layer, NetworkMethod | Adapted | Matched) for layer in layers):
            yield run, None
        else:
            keys = essential_keys(run.plan.config.to_dict()) | {"data.source": run.plan.config.data.source}
            cohorts[digest({key: value for key, value in keys.items() if key not in of_members})].append(run)
    for cohort in cohorts.values():
        members, store = [], saving or Store()
        for number, run in enumerate(cohort):
            # A checkpoint's name has all that tells its run from another, as the sweep may have been edited.
            variant = digest(describe_run(run.plan)) if saving else str(number)
            values = {key: getattr(run.plan.method.models()[0], key) for key in _HYPERPARAMETERS}
            members.append(
                [dataclasses.replace(member, hyperparameters=values, variant=variant) for member in run.plan.members]
            )
        # A fold's members are neighbours, so that they share a device's copy of the signal.
        mixed = [member for of_fold in itertools.zip_longest(*members) for member in of_fold if member]
        plan = cohort[0].plan
        store.forecast = Forecast(plan.method, plan.study, mixed, store, functools.partial(ways_to_shorten, plan))
        by_name = {fitted.name: fitted for fitted in store.fit(plan.method, plan.study, mixed)}
        for run, of_run in zip(cohort, members, strict=True):
            names = [member.name for member in of_run]
            parts = zip(run.plan.members, names, store.learned(names), strict=True)
            yield (
                run,
                [
                    dataclasses.replace(by_name[name], name=member.name, learned=learned)
                    for member, name, learned in parts
                ],
            )
