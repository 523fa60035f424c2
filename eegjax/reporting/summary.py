"""The summary of a run that people read."""

import io
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

SIMULATED = "The data are SIMULATED: these scores say nothing about real EEG."

_COLUMNS = {"accuracy": "Accuracy", "balanced_accuracy": "Balanced acc.", "weighted_f1": "Weighted F1"}


def summary_view(summary: dict[str, Any]) -> Group:
    """Returns the scores beside the trivial baselines. Names from the data stay text, never markup."""
    config = summary["config"]
    subjects = len(summary["scores"]["window"]["per_subject"])
    title = (
        f"{config['model']['name']} on {config['data']['dataset']}, protocol {config['protocol']['name']}: "
        f"{len(summary['folds'])} folds, {subjects} test subjects, classes {', '.join(summary['class_names'])}"
    )
    table = Table("Per", "Model", "Over", *_COLUMNS.values(), box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    for level, scores in summary["scores"].items():
        name = Text(config["model"]["name"], style="bold")
        table.add_row(level, name, "subjects", *_mean_cells(scores))
        table.add_row("", "", "pooled", *(f"{scores['pooled'][key]:.3f}" for key in _COLUMNS))
        for baseline, levels in summary["baselines"].items():
            table.add_row("", baseline, "subjects", *_mean_cells(levels[level]), style="dim")
        table.add_section()
    warnings = [Text(SIMULATED, style="bold yellow")] if summary["simulated"] else []
    return Group(Text(title), table, Text("Over subjects: the mean, with the SD in brackets.", style="dim"), *warnings)


def note_view(note: dict[str, Any]) -> Text:
    """Returns one line on something that was missing, skipped, repaired or suspicious."""
    return Text.assemble((f"{note['kind'].capitalize()} ({note['count']}): ", "yellow"), note["message"])


def summary_html(summary: dict[str, Any]) -> str:
    """Returns the summary and the notes as a self-contained page."""
    console = Console(record=True, file=io.StringIO(), width=100)
    console.print(summary_view(summary), *map(note_view, summary["notes"]), sep="\n")
    return console.export_html()


def _mean_cells(scores: dict[str, Any]) -> list[str]:
    return [
        f"{scores['mean'][key]:.3f}" + ("" if scores["sd"][key] is None else f" ({scores['sd'][key]:.3f})")
        for key in _COLUMNS
    ]
