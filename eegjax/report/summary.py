"""The summary that is printed when a run ends: its scores, the verdict on them, and any caveats."""

import collections
import io
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from eegjax.challenges.submissions import measure_lines
from eegjax.evaluation.verdict import caveats, model_name, scored_part, scores_people, verdict

_COLUMNS = {"accuracy": "Accuracy", "balanced_accuracy": "Balanced acc.", "weighted_f1": "Weighted F1"}


def summary_view(summary: dict[str, Any]) -> Group:
    """Returns the summary for a Rich console. Names from the data are never interpreted as markup."""
    config = summary["config"]
    lines: list[Any] = [
        f"{model_name(summary)} on {config['data']['dataset']}, protocol {config['protocol']['name']}: "
        f"{len(summary['folds'])} folds, classes {', '.join(summary['class_names'])}"
    ]
    if scored := scored_part(summary):
        lines += _score_lines(summary, scored)
    lines.append(verdict(summary))
    choices = collections.Counter(_settings(fold["chosen"]) for fold in summary["folds"] if "chosen" in fold)
    lines += [f"Chosen on validation data by {count} folds: {settings}" for settings, count in choices.most_common(3)]
    if summary["submissions"]:
        lines.append(f"To hand in: {', '.join(summary['submissions'])}")
    lines += [Text(text, style="bold yellow") for text in caveats(summary)]
    return Group(*(Text(line) if isinstance(line, str) else line for line in lines))


def summary_text(summary: dict[str, Any]) -> str:
    """Returns the summary as plain text."""
    text = io.StringIO()
    Console(file=text, width=120, color_system=None, force_jupyter=False).print(summary_view(summary))
    return text.getvalue()


def _settings(chosen: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in chosen.items())


def _score_lines(summary: dict[str, Any], scored: dict[str, Any]) -> list[Any]:
    table = Table("Per", "Model", "Over", *_COLUMNS.values(), box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    config, windows = summary["config"], scored["scores"]["window"]
    subjects = windows.get("subjects_in_mean", len(windows["per_subject"]))
    over = "subjects" if scores_people(summary, scored) else "pooled"
    for level, scores in scored["scores"].items():
        table.add_row(level, Text(model_name(summary), style="bold"), over, *_cells(scores, over))
        if over != "pooled":
            table.add_row("", "", "pooled", *_cells(scores, "pooled"))
        for name, part in (scores.get("per_dataset", {}) | scores.get("per_subset", {})).items():
            table.add_row("", "", Text(name), *_cells({"pooled": part}, "pooled"))
        for baseline, levels in scored["baselines"].items():
            table.add_row("", baseline, over, *_cells(levels[level], over), style="dim")
        table.add_section()
    lines: list[Any] = [table]
    if over != "pooled":
        lines.append(
            Text(f"Over subjects: each of {subjects} counts the same, with their SD in brackets.", style="dim")
        )
    dataset, protocol = config["data"]["dataset"], config["protocol"]["name"]
    return lines + measure_lines(scored["scores"]["trial"], dataset=dataset, protocol=protocol)


def _cells(scores: dict[str, Any], over: str) -> list[str]:
    values, sds = (scores["pooled"], {}) if over == "pooled" else (scores["mean"], scores["sd"])
    return [
        "-" if values[key] is None else f"{values[key]:.3f}" + ("" if sds.get(key) is None else f" ({sds[key]:.3f})")
        for key in _COLUMNS
    ]
