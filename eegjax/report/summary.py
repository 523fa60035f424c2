"""The summary that is printed when a run ends: its scores, the verdict on them, and any caveats."""

import collections
import io
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from eegjax.challenges.submissions import measure_lines
from eegjax.data.body.sensors import OTHER, TOPICS
from eegjax.evaluation.scope import DEFAULT_MODEL, model_name, study_title
from eegjax.evaluation.verdict import (
    baselines_fall_short,
    caveats,
    informative_controls,
    scored_part,
    scores_people,
    target_in,
    verdict,
)


def summary_view(summary: dict[str, Any]) -> Group:
    """Returns the summary for a Rich console. Names from the data are never interpreted as markup."""
    folds = len(summary["folds"])
    lines: list[Any] = [
        Text(study_title(summary), style="bold"),
        *measure_lines(summary),
        f"Protocol {summary['config']['protocol']['name']}, {folds} fold{'s' * (folds > 1)}, "
        f"{target_in(summary).described(summary['class_names'])}",
    ]
    if scored := scored_part(summary):
        lines += score_lines(summary, scored)
    lines.append(verdict(summary))
    lines += _share_lines(summary)
    choices = collections.Counter(_settings(fold["chosen"]) for fold in summary["folds"] if "chosen" in fold)
    lines += [f"Chosen on validation data by {count} folds: {settings}" for settings, count in choices.most_common(3)]
    if summary["submissions"]:
        lines.append(f"To hand in: {', '.join(summary['submissions'])}")
    lines += [Text(text, style="bold yellow") for text in caveats(summary, with_confound=summary["statistics"] is None)]
    return Group(*(Text(line) if isinstance(line, str) else line for line in lines))


def summary_text(summary: dict[str, Any]) -> str:
    """Returns the summary as plain text."""
    text = io.StringIO()
    Console(file=text, width=120, color_system=None, force_jupyter=False).print(summary_view(summary))
    return text.getvalue()


def _share_lines(summary: dict[str, Any]) -> list[str]:
    """Says how much each signal counted, if the default model weighed several."""
    shares = pd.DataFrame(
        [model["shares"] for fold in summary["folds"] for model in fold["models"] if "shares" in model]
    )
    topics = shares.mean().groupby(lambda kind: kind if kind in (*TOPICS.values(), OTHER) else "EEG").sum()
    listed = (f"{topic.replace('_', ' ')} {share:.0%}" for topic, share in topics.sort_values(ascending=False).items())
    return [f"Weight in the model: {', '.join(listed)}."] if len(topics) > 1 else []


def _settings(chosen: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in chosen.items())


def score_lines(summary: dict[str, Any], scored: dict[str, Any]) -> list[Any]:
    """Returns the table of scores, with its legend."""
    target = target_in(summary)
    table = Table(
        "Model", "Scored on", *target.headline.values(), box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0)
    )
    windows, by_person = scored["scores"]["window"], scores_people(summary, scored)
    model = "default model" if model_name(summary) == DEFAULT_MODEL else model_name(summary)
    over, each = ("subjects", "{}s by person") if by_person else ("pooled", "all {}s")

    def cells(scores: dict[str, Any], over: str) -> list[str]:
        values, sds = (scores["pooled"], {}) if over == "pooled" else (scores["mean"], scores["sd"])
        return [_cell(values[key], sds.get(key)) for key in target.headline]

    def alone(score: float) -> list[str]:
        return [_cell(score, None) if key == target.column else "" for key in target.headline]

    for level, scores in scored["scores"].items():
        table.add_row(Text(model * (level == "window"), style="bold"), each.format(level), *cells(scores, over))
        if by_person:
            table.add_row("", f"all {level}s", *cells(scores, "pooled"))
        for name, part in (scores.get("per_dataset", {}) | scores.get("per_subset", {})).items():
            table.add_row("", Text(f"{level}s of {name}"), *cells({"pooled": part}, "pooled"))
    table.add_section()
    for control, score in informative_controls(summary).items():
        table.add_row(f"{control} control", each.format("window"), *alone(score))
    if summary["statistics"]:
        table.add_row("chance", "", *alone(summary["statistics"]["chance"]), style="dim")
    if "baselines" in scored and not baselines_fall_short(summary):  # There they would make any model look good.
        name, title = target.plainest
        table.add_row(title, each.format("window"), *cells(scored["baselines"][name]["window"], over), style="dim")
    people = windows.get("subjects_in_mean", len(windows["per_subject"]))
    legend = Text(f"By person: each of {people} counts the same, with their SD in brackets.", style="dim")
    return [table, legend] if by_person else [table]


def _cell(value: float | None, sd: float | None) -> str:
    return "-" if value is None else f"{value:z.3f}" + ("" if sd is None else f" ({sd:.3f})")
