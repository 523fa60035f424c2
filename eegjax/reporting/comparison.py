"""Paired comparisons of runs on the same folds."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.stats

from eegjax.data.trials import ID_COLUMNS
from eegjax.errors import UserError
from eegjax.reporting.files import read_own_table
from eegjax.reporting.results import Results
from eegjax.reporting.statistics import ALPHA, Evidence, t_test


def compare(runs: Sequence[Results]) -> pd.DataFrame:
    """Returns a row for each pair of runs: the difference in balanced accuracy, its 95% interval, and a paired t-test.

    `effect_size` is Cohen's d for pairs, `p_value` is two-sided, and `p_holm` is corrected for the number of pairs.

    Raises:
        UserError: Unless all runs have the same folds and labels.
    """
    if not all(isinstance(run, Results) for run in runs):
        raise UserError("Give a list of results, as load_results reads them from work directories.")
    if len(runs) < 2:
        raise UserError("Give at least two runs to compare.")
    for run in runs:
        _require_comparable(runs[0], run)
    evidence = [
        Evidence.of_run(run.predictions, run.summary["config"], len(run.summary["class_names"])) for run in runs
    ]
    shares, inflation, rows = [own.shares() for own in evidence], evidence[0].inflation, []
    if (count := len(shares[0])) < 2:
        raise UserError("These runs have one test trial, which leaves nothing to compare. Test on more.")
    for first, second in itertools.combinations(range(len(runs)), 2):
        differences = shares[first] - shares[second]
        mean, sd = differences.mean(), differences.std(ddof=1)
        margin = scipy.stats.t.isf(ALPHA / 2, count - 1) * inflation * sd / math.sqrt(count)
        rows.append(
            {
                "first": _name(runs[first]),
                "second": _name(runs[second]),
                "first_score": shares[first].mean(),
                "second_score": shares[second].mean(),
                "difference": mean,
                "low": mean - margin,
                "high": mean + margin,
                "effect_size": mean / sd if sd > 1e-12 else np.nan,
                "p_value": min(2 * t_test(differences * np.sign(mean), inflation), 1),
            }
        )
    table = pd.DataFrame(rows)
    ascending = table["p_value"].sort_values()
    holm = (ascending * np.arange(len(table), 0, -1)).cummax().clip(upper=1)
    return table.assign(p_holm=holm, unit=evidence[0].unit, units=count)


def _name(run: Results) -> str:
    marks = [word for word in ("simulated", "transductive") if run.summary[word]]
    return f"{run.workdir} ({', '.join(marks).upper()})" if marks else str(run.workdir)


def _require_comparable(first: Results, second: Results) -> None:
    if second.summary["scores"] is None:
        raise UserError(f"The test labels of {second.workdir} are hidden, so it has no score to compare.")
    for what, describe in {"folds": _sides, "test labels or scored trials": _labels}.items():
        if different := sorted(describe(first) ^ describe(second)):
            raise UserError(
                f"{first.workdir} and {second.workdir} have different {what}, so they cannot be paired. Only one has: "
                f"{different[0]}. Give both the same data, target and protocol."
            )


def _sides(run: Results) -> set[str]:
    # Which of its other trials a run validates on is part of its method.
    table = read_own_table(run.workdir / "folds.csv").replace({"side": {"validation": "train"}})
    return {
        "{}/subject {}/session {}/trial {} as {} of fold {}".format(*row)
        for row in table[[*ID_COLUMNS, "side", "fold"]].to_numpy()
    }


def _labels(run: Results) -> set[str]:
    rows, names = run.predictions[[*ID_COLUMNS, "label"]].drop_duplicates().to_numpy(), run.summary["class_names"]
    target = run.summary["config"]["data"]["target"]
    return {"{}/subject {}/session {}/trial {} with {} {}".format(*ids, target, names[label]) for *ids, label in rows}
