"""Tells a table's features from its other columns, and reads their numbers."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from eegjax.data.body.choice import parse_signals
from eegjax.data.body.sensors import EEG, MOTION, OTHER, SIGNALS, kind_of_feature
from eegjax.data.trials import Note
from eegjax.errors import UserError, first_few, require_choice
from eegjax.readers.cutting.naming import NO_VALUE
from eegjax.readers.tables import Table
from eegjax.readers.tables.decimals import is_number
from eegjax.target import is_labelled

# Columns that tell where a row is from, or what it is of. A model would score by them, and not by the signal.
_NO_FEATURE = re.compile(
    r"(.* )?(id|label|class|target|rating|timestamp|unix)s?( .*)?|(self )?(valence|arousal|dominance|liking)|"
    r"((window|win|epoch|segment|sample|row|frame|trial|block|run|subject|participant|video|clip) ?)?"
    r"(idx|index|no|nr|num|number|"
    r"(start|begin|end|stop|onset|offset|duration|length)? ?(time|s|ms|sec|seconds|minutes)?)|"
    r"t|y|date|day|condition|task|stage|phase|group|fold|file|participant|person|user|pid|stress(ed| level)?"
)
_MISSING = rf"(?i){NO_VALUE.pattern}|none|[+-]?inf(inity)?"
_MOST_CODES = 20


def choose_features(
    table: Table,
    rows: pd.DataFrame,
    ours: set[str],
    channels: Sequence[str],
    signals: Sequence[str],
    *,
    is_target: bool,
) -> tuple[pd.DataFrame, pd.DataFrame, list[Note]]:
    """Returns the inputs and the movement that is no input, in the order of `rows`.

    Args:
        rows: Each row's `label`, by its number in the table.
        ours: The columns that have another use.
    """
    others = [name for name in table.frame if name not in ours]
    kinds = parse_signals(signals, (*(kind for kind in SIGNALS if kind != EEG), OTHER))
    if any(kinds.values()) or (kinds and channels):
        raise UserError("Choose a table's features either by name, with data.channels, or by kind, with data.signals.")
    chosen = list(dict.fromkeys(str(name).lower() for name in channels))
    for name in chosen:
        require_choice("feature in data.channels", name, others)
    left_out = {
        "hold text or nothing": [name for name in others if not _holds_numbers(table.frame[name])],
        "are named like ids, times or labels": [name for name in others if _NO_FEATURE.fullmatch(_words(name))],
    }
    found = [name for name in others if not any(name in names for names in left_out.values())]
    values = feature_values(table, [name for name in found if not chosen or kind_of_feature(name) == MOTION]).loc[
        rows.index
    ]
    moving = [name for name in values if kind_of_feature(name) == MOTION and name not in chosen and MOTION not in kinds]
    if chosen:
        return feature_values(table, chosen).loc[rows.index], values[moving], []
    left_out["give the label away"] = [name for name in found if is_target and _is_code(values[name], rows["label"])]
    left_out["tell of movement, which is a control unless data.signals has motion,"] = moving
    inputs = [name for name in found if not any(name in names for names in left_out.values())]
    for kind in kinds.keys() - set(map(kind_of_feature, inputs)):
        raise UserError(f"data.signals asks for {kind}, but no column's name tells of that. Use data.channels.")
    notes = list(_left_out_notes(left_out))
    if not (inputs := [name for name in inputs if not kinds or kind_of_feature(name) in kinds]):
        raise UserError(f"{table.path} has no features. {' '.join(note.message for note in notes)} Add some.")
    if count := int(values[inputs].isna().sum(axis=None)):
        notes.append(Note("missing", "Values of features are missing.", count))
    return values[inputs], values[moving], notes


def _left_out_notes(left_out: Mapping[str, Sequence[str]]) -> Iterator[Note]:
    named: set[str] = set()
    for reason, names in left_out.items():
        if names := [name for name in names if name not in named]:
            named.update(names)
            message = f"Columns that {reason} are no features: {first_few(names, 20)}. data.channels can name them."
            yield Note("skipped", message, len(names))


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name))


def _holds_numbers(cells: pd.Series) -> bool:
    """A few slips leave it a column of numbers, so that they are reported."""
    filled = cells[(cells != "") & ~cells.str.fullmatch(_MISSING)]
    return 2 * sum(map(is_number, sample := filled.iloc[:: len(filled) // 200 + 1])) > len(sample)


def feature_values(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """Returns these columns as numbers, with NaN for each spelling of a missing value."""
    blanked = {name: table.frame[name].mask(table.frame[name].str.fullmatch(_MISSING), "") for name in names}
    table = dataclasses.replace(table, frame=pd.DataFrame(dict(table.frame) | blanked))
    values = pd.DataFrame({name: table.numbers(name) for name in names}, index=table.frame.index)
    if (too_large := (values.abs() > 1e18).any(axis=1)).any():
        raise table.error(too_large.idxmax(), "it has a value beyond 1e18. If that stands for a missing one, empty it.")
    return values


def _is_code(values: pd.Series, labels: pd.Series) -> bool:
    """Returns whether a column is the label itself, or numbers a few conditions of which each has one label."""
    known = values.notna() & is_labelled(labels.to_numpy())
    values, labels = values[known], labels[known]
    if labels.nunique() < 2 or (count := values.nunique()) < 2:
        return False
    if count <= min(_MOST_CODES, len(values) / 5) and (labels.groupby(values).nunique() <= 1).all():
        return True
    return bool(labels.dtype == float and abs(values.corr(labels)) > 0.9999)
