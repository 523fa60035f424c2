"""The EEGain challenge's measures, and its table of results with the published baselines beside ours.

It has two tracks: `dependent` trains and tests within each person, and `independent` tests on new people.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from eegjax.challenges.answers import classes_of, ids_of, require_same_ids, require_unique, score_rows
from eegjax.evaluation.verdict import caveats
from eegjax.readers.tables import read_table

# A row of the challenge's table: a corpus and a target.
Row = tuple[str, str]

TRACK_PROTOCOLS = {"dependent": "loto", "independent": "fixed"}
ROWS: tuple[Row, ...] = (
    ("mahnob", "valence"),
    ("mahnob", "arousal"),
    ("dreamer", "valence"),
    ("dreamer", "arousal"),
    ("seed", "label"),
    ("seed_iv", "label"),
)
_TRIAL = ["subject", "session", "trial"]
_MEASURES = {"accuracy": "Accuracy", "weighted_f1": "Weighted F1"}
# From the challenge's page. For each row: TSception's accuracy and weighted F1, then the random model's.
_PUBLISHED = {
    "dependent": (
        ("0.62 (0.10)", "0.62 (0.10)", "0.53 (0.05)", "0.53 (0.05)"),
        ("0.61 (0.13)", "0.60 (0.13)", "0.57 (0.13)", "0.57 (0.13)"),
        ("0.72 (0.14)", "0.72 (0.14)", "0.71 (0.10)", "0.71 (0.10)"),
        ("0.79 (0.16)", "0.79 (0.16)", "0.78 (0.15)", "0.78 (0.15)"),
        ("0.42 (0.12)", "0.41 (0.12)", "0.28 (0.02)", "0.28 (0.02)"),
        ("0.34 (0.08)", "0.33 (0.10)", "0.20 (0.02)", "0.20 (0.02)"),
    ),
    "independent": (
        ("0.52", "0.52", "0.50", "0.50"),
        ("0.54", "0.54", "0.49", "0.50"),
        ("0.76", "0.73", "0.72", "0.72"),
        ("0.84", "0.79", "0.77", "0.77"),
        ("0.47", "0.47", "0.32", "0.32"),
        ("0.37", "0.35", "0.24", "0.24"),
    ),
}


def track_table(track: str, summaries: Mapping[Row, dict[str, Any]]) -> pd.DataFrame:
    """Returns a row for each corpus, target and measure, from the summaries of the runs that exist.

    Windows are scored. The dependent track averages the subjects' scores, and the independent one pools all windows.
    """
    lines = []
    for row, published in zip(ROWS, _PUBLISHED[track], strict=True):
        for index, measure in enumerate(_MEASURES):
            line: dict[str, Any] = {"dataset": row[0], "target": row[1], "measure": measure}
            if summary := summaries.get(row):
                line["note"] = " ".join(caveats(summary))
                for name, levels in {"ours": summary["scores"], "random": summary["baselines"]["random"]}.items():
                    line[name], line[f"{name}_sd"] = _measured(levels, track, measure)
            lines.append(line | {"published_tsception": published[index], "published_random": published[2 + index]})
    return pd.DataFrame(lines, columns=max(map(list, lines), key=len))


def measure_lines(scores: dict[str, Any], protocol: str) -> list[str]:
    """Returns a line on the measures of one run, if its protocol is a track's."""
    if (track := {name: track for track, name in TRACK_PROTOCOLS.items()}.get(protocol)) is None:
        return []
    f1, accuracy = (_cell(*_measured(scores, track, measure)) for measure in ("weighted_f1", "accuracy"))
    return [f"The challenge's measures (EEGain, person-{track}): weighted F1 {f1}, accuracy {accuracy}."]


def _measured(scores: dict[str, Any], track: str, measure: str) -> tuple[float, float | None]:
    """Returns a score and its SD. The challenge's mean includes the people who have one class only."""
    people = pd.DataFrame(scores["window"]["per_subject"])[measure]
    return (people.mean(), people.std()) if track == "dependent" else (scores["window"]["pooled"][measure], None)


def ranking_measure(table: pd.DataFrame) -> float:
    """Returns the mean of weighted F1 for valence and for arousal. SEED's and SEED-IV's classes count for both."""
    f1 = table[table["measure"] == "weighted_f1"]
    return float(sum(f1.loc[f1["target"] != other, "ours"].mean() for other in ("valence", "arousal")) / 2)


def track_view(track: str, summaries: Mapping[Row, dict[str, Any]]) -> Group:
    """Returns the table of each measure, and the ranking measure."""
    table, parts = track_table(track, summaries), []
    for measure, title in _MEASURES.items():
        headers = ("Corpus", "Target", "Ours", "Random", "Published\nTSception", "Published\nrandom")
        view = Table(
            *headers, title=f"{title}, person-{track}", box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0)
        )
        for line in table[table["measure"] == measure].to_dict("records"):
            ours = (_cell(line[name], line[f"{name}_sd"]) for name in ("ours", "random"))
            view.add_row(line["dataset"], line["target"], *ours, line["published_tsception"], line["published_random"])
        parts.append(view)
    ranking = f"Ranking measure, the mean weighted F1 of valence and arousal: {ranking_measure(table):.3f}"
    if missing := list(dict.fromkeys(row[0] for row in ROWS if row not in summaries)):
        ranking += f"\nINCOMPLETE: it leaves out the missing corpora {', '.join(missing)}."
    caveat = "The published figures come from another procedure, and are context only."
    marks = dict.fromkeys(text for summary in summaries.values() for text in caveats(summary))
    return Group(
        *parts,
        Text(ranking, style="bold"),
        Text(caveat, style="dim"),
        *(Text(text, style="bold yellow") for text in marks),
    )


def score_windows(paths: Sequence[Path], truth: Path) -> dict[str, float]:
    """Returns both tracks' accuracy and weighted F1 for predictions per window, given a true label per trial."""
    table = read_table(truth, required=[*_TRIAL, "label"])
    keys = ["dataset", *_TRIAL] if "dataset" in table.frame else _TRIAL
    true = pd.DataFrame({"id": ids_of(table, keys), "label": classes_of(table, "label", count=None)})
    require_unique(true["id"], truth)
    parts = []
    for path in paths:
        file = path / "predictions.csv" if path.is_dir() else path
        windows = read_table(file, required=[*keys, "window", "prediction"])
        ids = {"id": keys, "window": [*keys, "window"], "person": keys[:-2]}
        parts.append(
            pd.DataFrame({name: ids_of(windows, columns) for name, columns in ids.items()}).assign(
                prediction=classes_of(windows, "prediction", count=None)
            )
        )
    answers = pd.concat(parts, ignore_index=True)
    require_unique(answers["window"], f"the predictions ({'/'.join(keys)}/window)")
    require_same_ids(answers["id"], true["id"], truth)
    rows = answers.merge(true, on="id")
    per_subject, pooled = score_rows(rows, rows["person"]).mean(), score_rows(rows).iloc[0]
    return {
        f"{title}, {over}": scores[measure]
        for over, scores in {
            "mean over subjects (person-dependent)": per_subject,
            "pooled (person-independent)": pooled,
        }.items()
        for measure, title in {"accuracy": "accuracy", "weighted_f1": "weighted F1"}.items()
    }


def _cell(value: float, sd: float | None) -> str:
    return "missing" if pd.isna(value) else f"{value:.3f}" + ("" if pd.isna(sd) else f" ({sd:.2f})")
