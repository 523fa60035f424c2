"""The report's tables, as CSV, Markdown and LaTeX. Names from the data are escaped for each format."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from eegjax.evaluation.scope import model_name
from eegjax.evaluation.verdict import informative_controls, scores_people, subject_measure, target_in
from eegjax.files import write_table, write_text

# Programs read the CSV files, so those keep the names that they were released with.
_FOR_PEOPLE = {"Per": "Scored on each", "Over": "Combined as"}
_LATEX = {character: rf"\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break, LaTeX would read a bracket or a star as an option.
    "*": "{*}",
}


def build(summary: dict[str, Any], scored: dict[str, Any] | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yields the file name and contents of each table: scores, subjects and any confusion matrix."""
    if scored is None:
        return
    windows, rows = scored["scores"]["window"], []
    by_subject, target = scores_people(summary, scored), target_in(summary)

    def titled(scores: dict[str, Any]) -> dict[str, float]:
        return {title: math.nan if scores.get(key) is None else scores[key] for key, title in target.titles.items()}

    overs = {"mean": "mean of subjects", "sd": "SD of subjects"} if by_subject else {}
    for level, scores in scored["scores"].items():
        name = model_name(summary)
        parts = {title: scores[key] for key, title in overs.items()} | {"pooled": scores["pooled"]}
        parts |= scores.get("per_dataset", {}) | scores.get("per_subset", {})
        rows += [{"Per": level, "Model": name, "Over": over, **titled(part)} for over, part in parts.items()]
        key = "mean" if by_subject else "pooled"
        for name, levels in scored["baselines"].items():
            rows.append({"Per": level, "Model": name, "Over": overs.get(key, key), **titled(levels[level][key])})
        for name, score in informative_controls(summary).items() if level == "window" else ():
            rows.append(
                {
                    "Per": level,
                    "Model": f"{name} control",
                    "Over": overs.get(key, key),
                    target.titles[target.column]: score,
                }
            )
    yield "scores", pd.DataFrame(rows)

    subjects = [
        {"Dataset": subject["dataset"], "Subject": subject["subject"], "Windows": subject["count"], **titled(subject)}
        for subject in windows["per_subject"]
    ]
    # If each subject has a single label, only the first score is meaningful, so the other scores' columns are dropped.
    yield "subjects", pd.DataFrame(subjects).iloc[:, : None if subject_measure(summary) == target.column else 4]

    if not summary["class_names"]:
        return
    matrix = pd.DataFrame(windows["pooled"]["confusion_matrix"], columns=summary["class_names"])
    matrix.insert(0, "True class / predicted", summary["class_names"], allow_duplicates=True)
    yield "confusion", matrix


def as_text(table: pd.DataFrame) -> list[list[str]]:
    """Returns the header and the rows as formatted strings."""
    header = table.rename(columns=_FOR_PEOPLE).columns if table.columns[0] in _FOR_PEOPLE else table.columns
    return [[_cell(value) for value in row] for row in [header, *table.itertuples(index=False)]]


def write(table: pd.DataFrame, stem: Path, *, footer: str) -> None:
    """Writes the table as CSV, Markdown and LaTeX."""
    write_table(table.assign(**{"Note on the run": footer}) if footer else table, stem.with_suffix(".csv"))
    numeric = [kind.kind in "if" for kind in table.dtypes]

    header, *body = ([re.sub(r"[\\`*_\[\]<>|&~$!#]", r"\\\g<0>", cell) for cell in row] for row in as_text(table))
    rows = [header, ["---:" if is_numeric else "---" for is_numeric in numeric], *body]
    write_text(
        "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{footer}\n" * bool(footer), stem.with_suffix(".md")
    )

    first, *others = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in as_text(table)
    )
    note = [rf"\multicolumn{{{len(numeric)}}}{{p{{0.8\linewidth}}}}{{{footer}}} \\"] if footer else []
    begin = rf"\begin{{tabular}}{{{''.join('r' if is_numeric else 'l' for is_numeric in numeric)}}}"
    write_text(
        "\n".join([begin, r"\hline", first, r"\hline", *others, r"\hline", *note, r"\end{tabular}", ""]),
        stem.with_suffix(".tex"),
    )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if pd.isna(value) else f"{value:z.3f}"
    return " ".join(str(value).split())
