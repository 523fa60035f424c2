"""Comparing finished runs on the same folds."""

from collections.abc import Sequence

import pandas as pd

from eegjax.data.trials import ID_COLUMNS, UNLABELLED
from eegjax.errors import UserError
from eegjax.evaluation.comparison import compare_pairs
from eegjax.evaluation.statistics import Evidence
from eegjax.files import read_stored_table
from eegjax.report.results import Results
from eegjax.splits import PROTOCOLS, Design


def compare(runs: Sequence[Results]) -> pd.DataFrame:
    """Returns a row for each pair of runs: the difference in balanced accuracy, its 95% interval, and a paired t-test.

    `effect_size` is Cohen's d for pairs, `p_value` is two-sided, and `p_holm` is corrected for the number of pairs.
    `p_value` is at most 0.05 exactly if the interval excludes 0. With `too_few_units`, it is 1.

    Raises:
        UserError: Unless all runs have the same folds and labels.
    """
    if not all(isinstance(run, Results) for run in runs):
        raise UserError("Give a list of results, as load_results reads them from work directories.")
    if len(runs) < 2:
        raise UserError("Give at least two runs to compare.")
    for run in runs:
        _require_comparable(runs[0], run)
    design = _design(runs)
    evidence = [Evidence.of_predictions(run.predictions, design, len(run.summary["class_names"])) for run in runs]
    return compare_pairs([_name(run) for run in runs], evidence)


def _design(runs: Sequence[Results]) -> Design:
    for run in runs:
        if "design" in run.summary:
            return Design.from_stored(run.summary["design"], read_stored_table(run.workdir / "design.csv"))
    # The first release stored no design, so it is rebuilt from the folds and the test trials' labels.
    config, sides = runs[0].summary["config"], read_stored_table(runs[0].workdir / "folds.csv")
    labels = runs[0].predictions[[*ID_COLUMNS, "label"]].drop_duplicates()
    table = sides[ID_COLUMNS].drop_duplicates().merge(labels, how="left").fillna(UNLABELLED).astype({"label": int})
    design = Design.of(table, identification=config["data"]["target"] == "subject")
    rows, tested = design.rows_of(sides), (sides["side"] == "test").to_numpy()
    folds = [(rows[fold[~tested[fold]]], rows[fold[tested[fold]]]) for fold in sides.groupby("fold").indices.values()]
    return design.under(PROTOCOLS[config["protocol"]["name"]].holds_out, folds, table["label"].to_numpy())


def _name(run: Results) -> str:
    marks = [word for word in ("simulated", "transductive", "unverified") if run.summary.get(word)]
    marks += ["confounded"] * run.summary["statistics"].get("confounded", False)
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
    table = read_stored_table(run.workdir / "folds.csv").replace({"side": {"validation": "train"}})
    table = table[table["side"] != "pretraining"]
    return {
        "{}/subject {}/session {}/trial {} as {} of fold {}".format(*row)
        for row in table[[*ID_COLUMNS, "side", "fold"]].to_numpy()
    }


def _labels(run: Results) -> set[str]:
    rows, names = run.predictions[[*ID_COLUMNS, "label"]].drop_duplicates().to_numpy(), run.summary["class_names"]
    target = run.summary["config"]["data"]["target"]
    return {"{}/subject {}/session {}/trial {} with {} {}".format(*ids, target, names[label]) for *ids, label in rows}
