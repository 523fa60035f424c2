"""The properties of a recording that differ from window to window: padding, and what was rejected."""

import dataclasses
import math

import numpy as np
import pandas as pd

from eegjax.data.pipeline import Pipeline
from eegjax.data.trials import MOVEMENT, Trials
from eegjax.data.windows import Windowing, window_times

# The columns that windows keep of the files that they were cut from.
OF_FILES = ["recorded_sfreq", "flat", "copy", "padded", "rejected", MOVEMENT]

_RINGING_PERIODS = 3  # For about this many periods of its cut-off, the high-pass filter rings after a jump.


def with_window_properties(trials: Trials, windowing: Windowing, pipeline: Pipeline) -> Trials:
    """Returns examined trials with the columns `padded`, `padding` and `rejected`, after these steps."""
    if "still" not in trials.table:
        return trials
    stop = math.inf if pipeline.stop_seconds is None else pipeline.stop_seconds
    starts = trials.table.get("cropped_at", np.zeros(len(trials)))
    reach = _RINGING_PERIODS / pipeline.l_freq if pipeline.l_freq else 0
    reach = math.inf if pipeline.scaling == "trial" or pipeline.smooth_seconds else reach
    windows, counts = windowing.cut(trials, np.arange(len(trials))), windowing.counts(trials)
    times, numbers = (
        np.split(values, np.cumsum(counts)[:-1])
        for values in (window_times(trials, windows) / trials.sfreq, windowing.numbers(trials, windows))
    )
    padded = []
    for stretches, start, after_start, of_trial in zip(trials.table["still"], starts, times, numbers, strict=True):
        begins = start + after_start
        ends, is_reached = begins + windowing.length / trials.sfreq, np.zeros(len(begins), bool)
        for first, last in stretches:
            is_reached |= (first < stop) & (last > start) & (first - reach < ends) & (last + reach > begins)
        padded.append(tuple(of_trial[is_reached].tolist()))
    left_out = windowing.left_out(trials)
    table = trials.table.assign(padded=padded, rejected=left_out / (left_out + counts))
    return dataclasses.replace(trials, table=with_padding_share(table, counts))


def with_padding_share(table: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
    """Returns the table with `padding`, given each trial's number of windows."""
    return table.assign(padding=table["padded"].map(len) / counts)


def without_padded(predictions: pd.DataFrame, rows: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """Returns the predictions of the windows that no padding reaches, or all of a trial that has no such window.

    Args:
        rows: Each prediction's trial.
    """
    if "padded" not in table:
        return predictions
    partly = table["padded"].where(table["padding"] < 1).explode().dropna()
    left_out = pd.MultiIndex.from_arrays([partly.index, partly.to_numpy(int)])
    return predictions[~pd.MultiIndex.from_arrays([rows, predictions["window"]]).isin(left_out)]
