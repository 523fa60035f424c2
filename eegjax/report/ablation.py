"""A sweep's table: each variant's score over its seeds, and its paired difference from the first variant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eegjax.evaluation.comparison import compare_pairs
from eegjax.evaluation.correlation import evidence_of
from eegjax.evaluation.statistics import Evidence, assess
from eegjax.evaluation.verdict import target_in
from eegjax.report.pairs import design_of, marks_of, scored_labels
from eegjax.report.results import Results
from eegjax.splits import Design

NOTE = (
    "Every variant was scored on the test data, so the best of these scores is optimistic. To choose a value without "
    "that bias, list the values in the config: each fold then chooses on its validation data."
)
_PAIRED = {"low": "difference_low", "high": "difference_high"}
_COLUMNS = ("seeds", "score", "low", "high", "seed_sd", "chance", "difference", *_PAIRED.values(), "p_value", "p_holm")


def ablation_table(variants: Sequence[Mapping[str, Any]], results: Sequence[Sequence[Results | None]]) -> pd.DataFrame:
    """Returns a row for each variant, given its results for each seed, or None where all models diverged."""
    runs = [[run for run in of_seeds if run] for of_seeds in results]
    table = pd.DataFrame([_scores(of_seeds) for of_seeds in runs])
    paired = [index for index, of_seeds in enumerate(runs) if of_seeds and runs[0] and _pairable(runs[0], of_seeds)]
    if len(paired) > 1:
        design = design_of([run for index in paired for run in runs[index]])
        evidence = [_evidence(runs[index], design) for index in paired]
        pairs = compare_pairs([""] * len(paired), evidence, [(place, 0) for place in range(1, len(paired))])
        table = table.join(pairs.set_axis(paired[1:]).rename(columns=_PAIRED))
    marks = [
        dict.fromkeys(mark for run in of_seeds for mark in marks_of(run))
        | dict.fromkeys(
            ["diverged"]
            * any(not (run and all(fold["scored"] for fold in run.summary["folds"])) for run in results[index])
        )
        | dict.fromkeys(["unpaired"] * (index not in paired))
        for index, of_seeds in enumerate(runs)
    ]
    table = pd.DataFrame(list(variants)).join(table.reindex(columns=_COLUMNS))
    table["marks"], table.attrs["note"] = [", ".join(words).upper() for words in marks], NOTE
    titles = dict.fromkeys(target_in(run.summary).title for of_seeds in runs for run in of_seeds)
    table.attrs["score"] = " or ".join(titles) or "Score"
    return table


def _scores(runs: Sequence[Results]) -> dict[str, Any]:
    if not runs:
        return {"seeds": 0}
    found = assess(evidence := _evidence(runs, design_of(runs)))
    each = [run.summary["statistics"][evidence.target.measure] for run in runs]
    spread = np.std(each, ddof=1) if len(runs) > 1 else np.nan
    interval = dict(zip(("low", "high"), found["interval"], strict=True))
    return {
        "seeds": len(runs),
        "score": evidence.score,
        **interval,
        "seed_sd": spread,
        "chance": found["chance"],
    }


def _evidence(runs: Sequence[Results], design: Design) -> Evidence:
    """The seeds are averaged within each trial. They repeat the same people, so they do not add units."""
    return evidence_of([run.predictions for run in runs], design, runs[0].summary["class_names"])


def _pairable(first: Sequence[Results], second: Sequence[Results]) -> bool:
    def tested(runs: Sequence[Results]) -> Any:
        labels = set().union(*map(scored_labels, runs))
        return labels, runs[0].summary["config"]["protocol"]["name"], runs[0].summary["class_names"]

    return bool(tested(first) == tested(second))
