"""Puts epochs back in the order in which they were recorded, also across one file for each condition."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegjax.data.trials import ID_COLUMNS


def with_timelines(table: pd.DataFrame, cut_at: Sequence[float]) -> pd.DataFrame:
    """Returns a trial table with the columns `timeline` and `time`.

    Args:
        cut_at: For each trial, its time in the recording that its epoch was cut from, or NaN if that is unknown.
    """
    table = table.assign(timeline=table["recording"], time=cut_at)
    is_known = table["time"].notna().groupby(table["recording"]).transform("all")
    for _, session in table[is_known].groupby(ID_COLUMNS[:3]):
        times = {file: np.sort(rows["time"]) for file, rows in session.groupby("recording", sort=False)}
        groups = [list(times)] if _are_of_one_recording(list(times.values())) else []
        for file in [] if groups else times:  # The session may have had several runs.
            fitting = (group for group in groups if _are_of_one_recording([times[name] for name in (*group, file)]))
            if group := next(fitting, None):
                group.append(file)
            else:
                groups.append([file])
        table.loc[session.index, "timeline"] = session["recording"].map(
            {f: group[0] for group in groups for f in group}
        )
    return table.assign(time=table["time"].where(is_known, table["onset"]))


def _are_of_one_recording(times: Sequence[np.ndarray]) -> bool:
    """Returns whether these files' events interleave, and leave room for each other.

    Separate recordings also count from 0. But laid over each other, n of them put some events closer together than an
    n-th of the shortest pause within one.
    """
    pauses = np.concatenate([np.diff(of_file) for of_file in times])
    interleave = max(of_file[0] for of_file in times) < min(of_file[-1] for of_file in times)
    return bool(
        interleave and len(pauses) and np.diff(np.sort(np.concatenate(times))).min() * len(times) > 0.999 * pauses.min()
    )
