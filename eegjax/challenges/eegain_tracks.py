"""The EEGain challenge's table, with its published baselines beside ours."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from eegjax.evaluation.verdict import caveats

Row = tuple[str, str]

ROWS: tuple[Row, ...] = (
    ("mahnob", "valence"),
    ("mahnob", "arousal"),
    ("dreamer", "valence"),
    ("dreamer", "arousal"),
    ("seed", "label"),
    ("seed_iv", "label"),
)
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
    """Returns two lines per row. Scores are per window: over subjects within people, and pooled across them."""
    lines = []
    for row, published in zip(ROWS, _PUBLISHED[track], strict=True):
        for index, measure in enumerate(_MEASURES):
            line: dict[str, Any] = {"dataset": row[0], "target": row[1], "measure": measure}
            if summary := summaries.get(row):
                line["note"] = " ".join(caveats(summary))
                for name, levels in {"ours": summary["scores"], "random": summary["baselines"]["random"]}.items():
                    # The challenge's mean includes the people who have one class only.
                    people = pd.DataFrame(levels["window"]["per_subject"])[measure]
                    line[name] = people.mean() if track == "dependent" else levels["window"]["pooled"][measure]
                    line[f"{name}_sd"] = people.std() if track == "dependent" else None
            lines.append(line | {"published_tsception": published[index], "published_random": published[2 + index]})
    return pd.DataFrame(lines, columns=max(map(list, lines), key=len))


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


def _cell(value: float, sd: float | None) -> str:
    return "missing" if pd.isna(value) else f"{value:.3f}" + ("" if pd.isna(sd) else f" ({sd:.2f})")
