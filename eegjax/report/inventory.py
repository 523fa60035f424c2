"""An overview of a dataset for the console: its size, channels and subjects."""

import pandas as pd
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from eegjax.console import note_view
from eegjax.data.targets import RATINGS
from eegjax.data.trials import UNLABELLED, Trials
from eegjax.evaluation.verdict import SIMULATED


def headline(trials: Trials) -> str:
    """Returns the dataset's size in one line."""
    table = trials.table
    rates = ", ".join(f"{rate:g}" for rate in sorted(table["sfreq"].unique()))
    return (
        f"{len(set(table['subject']) - {''})} subjects, {len(table)} trials, {_seconds(table).sum() / 60:.1f} minutes, "
        f"{len(trials.ch_names)} channels at {rates} Hz"
    )


def inventory_view(trials: Trials, *, threshold: float | None, design: str) -> Group:
    """Returns the size, the channels, a row for each subject, the design and the notes."""
    table = Table(
        "Subject",
        "Sessions",
        "Trials",
        "Seconds each",
        "Trials per class" if trials.class_names or threshold is not None else "Ratings",
        box=box.SIMPLE_HEAD,
    )
    for subject, rows in [*trials.table.groupby("subject", sort=False), ("all", trials.table)]:
        seconds = _seconds(rows)
        span = "-".join(dict.fromkeys(f"{value:.1f}" for value in (seconds.min(), seconds.max())))
        cells = (subject or "unknown", rows["session"].nunique(), len(rows), span, _balance(rows, trials, threshold))
        table.add_row(*(Text(str(cell)) for cell in cells))
    channels = Text(f"Channels: {', '.join(trials.ch_names)}")
    warnings = [*map(note_view, trials.notes), *([Text(SIMULATED, style="bold yellow")] if trials.simulated else [])]
    formats = ", ".join(f"{kind} ({count})" for kind, count in trials.formats)
    read_as = [Text(f"Files were read as: {formats}")] if formats else []
    return Group(Text(headline(trials)), *read_as, channels, table, Text(design, style="bold"), *warnings)


def _seconds(table: pd.DataFrame) -> pd.Series:
    return (table["stop"] - table["start"]) / table["sfreq"]


def _balance(table: pd.DataFrame, trials: Trials, threshold: float | None) -> str:
    lines = []
    if trials.class_names:
        names = dict(enumerate(trials.class_names)) | {UNLABELLED: "unlabelled"}
        counts = table["label"].value_counts().sort_index()
        lines.append(", ".join(f"{names[label]} {count}" for label, count in counts.items()))
    for name in ("label",) * (table["label"].dtype.kind == "f") + RATINGS:
        if not len(ratings := table[name].dropna()):
            continue
        if threshold is None:
            lines.append(f"{name}: {len(ratings)} from {ratings.min():g} to {ratings.max():g}")
        else:
            lines.append(f"{name}: low {(ratings <= threshold).sum()}, high {(ratings > threshold).sum()}")
    return "\n".join(lines)
