"""Features of windows, computed once and cached.

The result is again `Trials`, with each trial's windows of features end to end, so nothing after it changes.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from eegjax.data.cache import atomic_path, cache_root, digest
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError

Extractor = Callable[[Float[np.ndarray, "batch channel time"]], Float[np.ndarray, "batch channel feature"]]

_VERSION = 1  # Raise this whenever a model's features change.
_BATCH = 32  # Fixed, so that a compiled extractor is compiled once.


def extract_features(
    trials: Trials,
    windowing: Windowing,
    extract: Extractor,
    *,
    identity: object,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Trials, Windowing]:
    """Returns trials of features, and the windowing that cuts them into the same windows as before.

    Args:
        identity: JSON values that change whenever `extract` would give other features.
    """
    width = extract(np.zeros((_BATCH, len(trials.ch_names), windowing.length), np.float32)).shape[2]
    keys = [digest(_VERSION, identity, dataclasses.astuple(windowing), key) for key in trials.table["key"]]
    paths = [cache_root() / "eegjax_features" / f"{key}.npy" for key in keys]
    lengths = windowing.counts(trials.table["num_samples"].to_numpy()) * width
    sizes = lengths * len(trials.ch_names) * np.float32().itemsize
    missing = [row for row, path in enumerate(paths) if not path.is_file() or path.stat().st_size <= sizes[row]]
    for done, row in enumerate(missing, start=1):
        features = _of_trial(trials.readers[row](), windowing, extract)
        try:
            with atomic_path(paths[row]) as temporary:
                np.save(temporary, features)
        except OSError as error:
            raise UserError(
                f"Cannot write the cache in {paths[row].parent}: {error}. Set TFDS_DATA_DIR to a folder with room."
            ) from error
        if progress is not None:
            progress(done, len(missing))
    table = trials.table.assign(num_samples=lengths, start=0, stop=lengths, key=keys)
    readers = [functools.partial(np.load, path) for path in paths]
    return dataclasses.replace(trials, table=table, readers=readers), Windowing(width, width)


def _of_trial(signal: np.ndarray, windowing: Windowing, extract: Extractor) -> Float[np.ndarray, "channel time"]:
    windows = np.lib.stride_tricks.sliding_window_view(signal, windowing.length, axis=1)[:, :: windowing.stride]
    windows = windows.swapaxes(0, 1)
    batches = [
        extract(np.resize(windows[first : first + _BATCH], (_BATCH, *windows.shape[1:])))
        for first in range(0, len(windows), _BATCH)
    ]
    return np.concatenate(batches, dtype=np.float32)[: len(windows)].swapaxes(0, 1).reshape(len(signal), -1)
