"""The summary of a run that people read."""

import io
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from eegjax.data.trials import Note
from eegjax.reporting.notes import SIMULATED, note_view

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
    # In identification a subject's rows hold one class, so that their F1 would miss every false alarm.
    over = "pooled" if config["data"]["target"] == "subject" else "subjects"
    for level, scores in summary["scores"].items():
        name = Text(config["model"]["name"], style="bold")
        table.add_row(level, name, over, *_cells(scores, over))
        if over != "pooled":
            table.add_row("", "", "pooled", *_cells(scores, "pooled"))
        for baseline, levels in summary["baselines"].items():
            table.add_row("", baseline, over, *_cells(levels[level], over), style="dim")
        table.add_section()
    warnings = [SIMULATED] if summary["simulated"] else []
    return Group(Text(title), table, Text("Over subjects: the mean, with the SD in brackets.", style="dim"), *warnings)


def summary_html(summary: dict[str, Any]) -> str:
    """Returns the summary and the notes as a self-contained page."""
    console = Console(record=True, file=io.StringIO(), width=100)
    console.print(summary_view(summary), *(note_view(Note(**note)) for note in summary["notes"]), sep="\n")
    return console.export_html()


def _cells(scores: dict[str, Any], over: str) -> list[str]:
    if over == "pooled":
        return [f"{scores['pooled'][key]:.3f}" for key in _COLUMNS]
    return [
        f"{scores['mean'][key]:.3f}" + ("" if scores["sd"][key] is None else f" ({scores['sd'][key]:.3f})")
        for key in _COLUMNS
    ]
