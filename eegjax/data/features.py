"""Features of windows, computed once and cached.

Features are stored as `Trials`, with each trial's windows concatenated along time, so later steps see a signal.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from eegjax.data.derived import derive
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing, in_batches
from eegjax.progress import Progress

Extractor = Callable[[Float[np.ndarray, "batch channel time"]], Float[np.ndarray, "batch channel feature"]]

_VERSION = 3  # Raise this whenever this module would store other values for the same extractor.
_LARGEST_BATCH = 32


def batch_shape(trials: Trials, windowing: Windowing) -> tuple[int, int, int]:
    """Returns the shape of every batch that `extract_features` passes on. One shape needs only one compilation."""
    return min(int(windowing.counts(trials).max()), _LARGEST_BATCH), len(trials.ch_names), windowing.length


def extract_features(
    trials: Trials,
    windowing: Windowing,
    extract: Extractor,
    *,
    identity: object,
    progress: Progress | None = None,
) -> tuple[Trials, Windowing]:
    """Returns every window's features as trials, and the windowing that cuts them back into windows.

    Args:
        identity: The cache key: JSON values that change whenever `extract` would give other features for batches
            of `batch_shape(trials, windowing)`.
    """
    counts, shape = windowing.counts(trials), batch_shape(trials, windowing)
    _, channels, width = extract(np.zeros(shape, np.float32)).shape
    # Features that combine all channels are stored as a single channel.
    ch_names = trials.ch_names if channels == len(trials.ch_names) else ("all",)
    starts = np.split(windowing.cut(trials, np.arange(len(trials))).starts, np.cumsum(counts)[:-1])
    features = derive(
        dataclasses.replace(trials, ch_names=ch_names),
        lambda row: _of_trial(trials.readers[row](), starts[row], windowing.length, extract, shape[0]),
        identities=[("features", _VERSION, identity, dataclasses.astuple(windowing))] * len(trials),
        lengths=counts * width,
        threaded=True,
        progress=progress,
    )
    table = features.table.drop(columns="breaks", errors="ignore")
    return dataclasses.replace(features, table=table), Windowing(width, width)


def join_features(features: Sequence[tuple[Trials, Windowing]]) -> tuple[Trials, Windowing]:
    """Concatenates several results of `extract_features` along each window's feature axis."""
    if len(features) == 1:
        return features[0]
    channels, width = len(features[0][0].ch_names), sum(windowing.length for _, windowing in features)

    def join(row: int) -> np.ndarray:
        parts = [trials.readers[row]().reshape(channels, -1, windowing.length) for trials, windowing in features]
        return np.concatenate(parts, axis=2).reshape(channels, -1)

    keys = list(zip(*(trials.table["key"] for trials, _ in features), strict=True))
    lengths = np.sum([trials.table["num_samples"] for trials, _ in features], axis=0)
    return derive(features[0][0], join, identities=keys, lengths=lengths), Windowing(width, width)


def _of_trial(
    signal: np.ndarray, starts: np.ndarray, length: int, extract: Extractor, batch: int
) -> Float[np.ndarray, "channel time"]:
    windows = np.lib.stride_tricks.sliding_window_view(signal, length, axis=1).swapaxes(0, 1)
    features = in_batches(lambda batch_starts: extract(windows[batch_starts]), starts, batch)
    return features.swapaxes(0, 1).reshape(features.shape[1], -1)
