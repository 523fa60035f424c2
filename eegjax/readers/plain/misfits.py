"""Recognises tables and arrays whose rows are not samples, or whose columns are not channels."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from eegjax.errors import first_few
from eegjax.readers.recordings.channel_names import is_electrode_name, is_named_as_eeg
from eegjax.readers.recordings.id_names import is_named_like_an_id, role_of
from eegjax.readers.recordings.markers import is_named_as_labels, is_named_as_markers

_OF_CHANNELS = re.compile(r"(channel|chan|ch|sensor|electrode)s?[\W_]?(name|position|label|id|no|number)?", re.I)
_FEATURE = re.compile(
    r"delta|theta|alpha|beta|gamma|attention|medi(t)?ation|entropy|hjorth|skew|kurt|"
    r"(?<![a-z])(psd|pow|power|fft|freq|mean|std|sd|var|variance|rms|min|max|median|de|coh|cov|feat(ure)?s?)(?![a-z])",
    re.IGNORECASE,
)
_RAW = re.compile("raw|eeg|electrode|signal|value", re.IGNORECASE)
_EXAMINED, _FEWEST_ROWS, _FEWEST_SAMPLES = 2000, 20, 16
_MOST_CHANNELS, _MOST_CLASSES = 384, 100
_AS_FEATURES = "A table with a row of features for each window needs data.dataset=table, as the config table_loso has."


def find_misfit(numeric: Mapping[str, np.ndarray], texts: Mapping[str, pd.Series], eeg: Sequence[str]) -> str:
    """Returns what the columns are instead and the way out, as the rest of a sentence on their file, or nothing.

    Args:
        eeg: The columns that would be taken for EEG.
    """
    others = {name: pd.Series(values, copy=False) for name, values in numeric.items() if not is_named_as_eeg(name)}
    others |= texts
    has_sites = sum(map(is_electrode_name, eeg)) > len(eeg) / 2
    if not has_sites and (name := next((name for name in others if _lists_channels(name, others[name])), None)):
        if len(eeg) >= _FEWEST_SAMPLES:
            return f"has a row for each channel, which {name!r} names. Transpose it, so that each row is a sample."
        return (
            f"is a long table: it has a row for each channel and sample, and {name!r} names the channel. Give each "
            f"channel a column, as pandas does with table.pivot(index=[the ids and the time], columns={name!r}, "
            f"values={(eeg or ['value'])[0]!r})."
        )
    if features := _features(numeric, eeg):
        return f"holds features, such as {first_few(features, 4)}, and no waveform. {_AS_FEATURES}"
    if not has_sites and len(eeg) >= _FEWEST_SAMPLES and _runs_along_rows([numeric[name] for name in eeg]):
        return (
            f"seems to have a trial in each row: its {len(eeg)} columns follow each other as samples do, and its rows "
            "do not. Save the values with np.savez(FILE, X=X, y=y), X shaped (trial, channel, time), and with an "
            "array subject if there are several people."
        )
    if name := next((name for name in others if _flickers(name, others[name])), None):
        return (
            f"has no stretch of samples, since {name!r} changes from row to row. If its rows are shuffled or "
            f"interleaved, sort them by person, trial and time. {_AS_FEATURES}"
        )
    return ""


def smoothness(values: Float[np.ndarray, "series step"], lag: int = 1) -> float:
    """Returns the typical correlation of values that lie `lag` steps apart, without what all series have in common."""
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0).clip(-1e30, 1e30)
    values = values - values.mean(0) if len(values) > 2 else values
    values -= values.mean(1, keepdims=True)
    products = (values[:, lag:] * values[:, :-lag]).mean(1)
    return float(np.median(products / np.maximum(np.square(values).mean(1), 1e-300)))


def _lists_channels(name: str, cells: pd.Series) -> bool:
    is_named = bool(_OF_CHANNELS.fullmatch(name))
    if not is_named and (
        pd.api.types.is_numeric_dtype(cells) or is_named_as_markers(name) or is_named_like_an_id(name)
    ):
        return False
    counts = cells.value_counts()
    if not 2 <= len(counts) <= _MOST_CHANNELS or counts.min() < counts.max() / 2:
        return False
    if pd.api.types.is_numeric_dtype(cells):
        return bool(counts.min() > 1)
    return is_named or sum(is_electrode_name(str(cell)) for cell in counts.index) > 0.75 * len(counts)


def _features(numeric: Mapping[str, np.ndarray], eeg: Sequence[str]) -> list[str]:
    """Some headsets write their band powers beside the waveform. Those are then held, or empty, between updates."""
    features = [name for name, values in numeric.items() if _FEATURE.search(name) and _changes(values) > 0.5]
    rest = [name for name in eeg if not _FEATURE.search(name)]
    if len(features) < max(len(rest), 2) or any(map(is_named_as_eeg, rest)):
        return []
    # Beside a raw signal, bands that swing around 0 are that signal filtered.
    are_waves = any(map(_RAW.search, rest)) and all((numeric[name] < 0).mean() > 0.25 for name in features)
    return [] if are_waves else features


def _runs_along_rows(columns: Sequence[np.ndarray]) -> bool:
    values = np.array([column[:_EXAMINED] for column in columns])
    if values.shape[1] < _FEWEST_ROWS:
        return False
    # Mains hum can hide the likeness of neighbouring samples, but not at two lags.
    down = max(abs(smoothness(values, lag)) for lag in (1, 2))
    return down < 0.2 and smoothness(values.T) > 0.4


def _flickers(name: str, cells: pd.Series) -> bool:
    # An id of numbers may count packets.
    is_class = is_named_as_labels(name) or name.lower() == "y" or (name.lower() == "id" and cells.dtype == "str")
    if not (is_class or role_of(name) in ("subject", "session", "trial")) or len(cells) < _FEWEST_ROWS:
        return False
    return _changes(pd.factorize(cells)[0]) > 0.3 and (
        not is_class or cells.nunique() <= min(_MOST_CLASSES, len(cells) / 5)
    )


def _changes(values: np.ndarray) -> float:
    """Returns the share of rows whose value differs from the one before. An empty cell is no change."""
    return float((np.abs(np.diff(values)) > 0).mean()) if len(values) > 1 else 0.0
