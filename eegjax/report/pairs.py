"""Comparing finished runs on the same folds."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from eegjax.data.trials import ID_COLUMNS, UNLABELLED
from eegjax.errors import UserError
from eegjax.evaluation.comparison import compare_pairs
from eegjax.evaluation.correlation import evidence_of
from eegjax.evaluation.scope import model_name
from eegjax.report.results import Results
from eegjax.splits import PROTOCOLS, Design


def compare(runs: Sequence[Results] | Mapping[str, Results]) -> pd.DataFrame:
    """Returns a row for each pair of runs: the difference in their scores, its 95% interval, and a paired t-test.

    The score is that of the verdict: balanced accuracy, or for numbers the correlation.
    `effect_size` is Cohen's d for pairs, `p_value` is two-sided, and `p_holm` is corrected for the number of pairs.
    `p_value` is at most 0.05 exactly if the interval excludes 0. With `too_few_units`, it is 1.

    Args:
        runs: Results, or a dict of them by name. Otherwise they are named after their methods or, if all are runs of
            configs, after their work directories.

    Raises:
        UserError: Unless all runs have the same folds and labels.

    Examples:
        >>> data = eegjax.load_data(eegjax.load_config("quickstart"))
        >>> runs = [eegjax.evaluate(model, data, protocol="loso") for model in ("lda", "majority")]
        >>> pair = eegjax.compare(runs).iloc[0]
        >>> bool(pair["difference"] > 0), bool(pair["too_few_units"])  # It leads, but two people prove nothing.
        (True, True)
    """
    listed = list(runs.values() if isinstance(runs, Mapping) else runs) if isinstance(runs, Iterable) else [runs]
    if not all(isinstance(run, Results) for run in listed):
        raise UserError("Give a list of results, from evaluate, score, train_and_evaluate or load_results.")
    if len(listed) < 2:
        raise UserError("Give at least two runs to compare.")
    named = list(zip(map(str, runs) if isinstance(runs, Mapping) else _names(listed), listed, strict=True))
    for pair in named:
        _require_comparable(*named[0], *pair)
    design = design_of(listed)
    evidence = [evidence_of([run.predictions], design, run.summary["class_names"]) for run in listed]
    names = [f"{name} ({', '.join(marks_of(run)).upper()})" if marks_of(run) else name for name, run in named]
    return compare_pairs(names, evidence, list(itertools.combinations(range(len(names)), 2)))


def marks_of(run: Results) -> list[str]:
    """Returns the words that must stand beside a run's score."""
    marks = [word for word in ("simulated", "transductive", "unverified") if run.summary.get(word)]
    return marks + ["confounded"] * run.summary["statistics"].get("confounded", False)


def design_of(runs: Sequence[Results]) -> Design:
    """Returns the design of runs on the same trials. Where they differ, it is the one with the wider intervals."""
    if designed := [run for run in runs if "design" in run.summary]:
        shared = {"shared_training": any(run.summary["design"]["shared_training"] for run in designed)}
        return Design.from_stored(designed[0].summary["design"] | shared, designed[0]._table("design"))
    # The first release stored no design, so it is rebuilt from the folds and the test trials' labels.
    config, sides = runs[0].summary["config"], runs[0]._table("folds")
    labels = runs[0].predictions[[*ID_COLUMNS, "label"]].drop_duplicates()
    table = sides[ID_COLUMNS].drop_duplicates().merge(labels, how="left").fillna(UNLABELLED).astype({"label": int})
    design = Design.of(table, identification=config["data"]["target"] == "subject")
    rows, tested = design.rows_of(sides), (sides["side"] == "test").to_numpy()
    folds = [(rows[fold[~tested[fold]]], rows[fold[tested[fold]]]) for fold in sides.groupby("fold").indices.values()]
    return design.under(PROTOCOLS[config["protocol"]["name"]].holds_out, folds, table["label"].to_numpy())


def scored_labels(run: Results) -> set[str]:
    """Returns each scored trial with its label, in words."""
    rows, names = run.predictions[[*ID_COLUMNS, "label"]].drop_duplicates().to_numpy(), run.summary["class_names"]
    target = run.summary["config"]["data"]["target"]
    text = "{}/subject {}/session {}/trial {} with {} {}"
    return {text.format(*ids, target, names[label] if names else f"{label:.9g}") for *ids, label in rows}


def _names(runs: Sequence[Results]) -> list[str]:
    if not any("name" in run.summary for run in runs):
        return [str(run.workdir) for run in runs]
    names = [model_name(run.summary) for run in runs]
    return [
        f"{name} {names[:place].count(name) + 1}" if names.count(name) > 1 else name for place, name in enumerate(names)
    ]


def _require_comparable(first_name: str, first: Results, second_name: str, second: Results) -> None:
    if second.summary["scores"] is None:
        raise UserError(f"The test labels of {second_name} are hidden, so it has no score to compare.")
    for what, describe in {"folds": _sides, "test labels or scored trials": scored_labels}.items():
        if different := sorted(describe(first) ^ describe(second)):
            raise UserError(
                f"{first_name} and {second_name} have different {what}, so they cannot be paired. Only one has: "
                f"{different[0]}. Give both the same data, target and protocol."
            )


def _sides(run: Results) -> set[str]:
    # Which of its other trials a run validates on is part of its method.
    table = run._table("folds").replace({"side": {"validation": "train"}}).query("side != 'pretraining'")
    trials = pd.Series(
        ["{}/subject {}/session {}/trial {}".format(*row) for row in table[ID_COLUMNS].to_numpy()], table.index
    )
    # Splitters list the same folds in different orders, so a fold is known by what it tests.
    tested = trials[table["side"] == "test"].groupby(table["fold"]).min()
    return set(trials + " as " + table["side"] + " of the fold that tests " + table["fold"].map(tested))
