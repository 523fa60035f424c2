"""An overview of a dataset for the console: its size, channels and subjects."""

import pandas as pd
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from eegjax.console import note_view
from eegjax.data.targets import RATINGS
from eegjax.data.trials import BODY, TABLE, UNLABELLED, Trials
from eegjax.errors import first_few
from eegjax.evaluation.verdict import SIMULATED


def headline(trials: Trials) -> str:
    """Returns the dataset's size in one line."""
    table = trials.table
    size = f"{len(set(table['subject']) - {''})} subjects, {len(table)} trials"
    if _is_table(trials):
        return f"{size}, {table['num_samples'].sum()} rows, {len(trials.ch_names)} features"
    channels = f"{len(trials.ch_names)} channels at {_rates(table)} Hz" if trials.ch_names else "no EEG"
    return f"{size}, {_seconds(table).sum() / 60:.1f} minutes, {channels}"


def inventory_view(trials: Trials, *, threshold: float | None, design: str) -> Group:
    """Returns the size, the channels, a row for each subject, the design and the notes."""
    table = Table(
        "Subject",
        "Sessions",
        "Trials",
        "Rows each" if _is_table(trials) else "Seconds each",
        "Trials per class" if trials.class_names or threshold is not None else "Ratings",
        box=box.SIMPLE_HEAD,
    )
    for subject, rows in [*trials.table.groupby("subject", sort=False), ("all", trials.table)]:
        seconds = _seconds(rows)
        span = "-".join(
            dict.fromkeys(f"{value:.{0 if _is_table(trials) else 1}f}" for value in (seconds.min(), seconds.max()))
        )
        cells = (subject or "unknown", rows["session"].nunique(), len(rows), span, _balance(rows, trials, threshold))
        table.add_row(*(Text(str(cell)) for cell in cells))
    listed = Text(f"{'Features' if _is_table(trials) else 'Channels'}: {', '.join(trials.ch_names)}")
    channels: list[RenderableType] = [
        *[listed] * bool(trials.ch_names),
        *([] if trials.features else [_signals(trials)]),
    ]
    warnings = [*map(note_view, trials.notes), *([Text(SIMULATED, style="bold yellow")] if trials.simulated else [])]
    formats = ", ".join(f"{kind} ({count})" for kind, count in trials.formats)
    read_as = [Text(f"Files were read as: {formats}")] if formats else []
    return Group(Text(headline(trials)), *read_as, *channels, table, Text(design, style="bold"), *warnings)


def _is_table(trials: Trials) -> bool:
    return bool((trials.table["dataset"] == TABLE).all())


def _rates(table: pd.DataFrame) -> str:
    return ", ".join(f"{rate:g}" for rate in sorted(table["sfreq"].unique()))


def _signals(trials: Trials) -> Table:
    """Returns a row for the EEG, and one for each kind, rate and unit of the body's channels."""
    table = Table("Signal", "Channels", "Rate (Hz)", "Unit", "Read", "Absent for", box=box.SIMPLE_HEAD)
    if trials.ch_names:
        table.add_row("eeg", str(len(trials.ch_names)), _rates(trials.table), "µV", "yes", "")
    read = {channel.name for body in trials.table.get(BODY, ()) for channel in body}
    rows: dict[tuple[str, ...], list[str]] = {}
    for offer in trials.offers:
        absent = first_few([person for person in trials.table["subject"].unique() if person not in offer.people], 6)
        described = (
            offer.kind,
            f"{offer.sfreq:g}",
            offer.unit or "unknown",
            "yes" if offer.name in read else "no",
            absent,
        )
        rows.setdefault(described, []).append(offer.name)
    for (kind, *cells), names in rows.items():
        table.add_row(*map(Text, (kind, ", ".join(names), *cells)))
    return table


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
