"""The cache of signals that are computed from each trial, such as filtered EEG or features."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from datasets_tfds.workers import in_threads
from eegjax.data.cache import cache_root, caching, digest
from eegjax.data.trials import Trials
from eegjax.progress import Progress


def derive(
    trials: Trials,
    compute: Callable[[int], Float[np.ndarray, "channel time"]],
    *,
    identities: Sequence[object],
    lengths: Int[np.ndarray, " trial"],
    threaded: bool = False,
    progress: Progress | None = None,
) -> Trials:
    """Returns the trials with `compute(row)` as their signals, read-only.

    Args:
        identities: Each row's cache key: JSON values that identify the computation. The trial's key is added to it.
        lengths: The number of samples in each result.
        threaded: Whether `compute` may be called for several rows at once.
    """
    keys = [digest(identity, key) for identity, key in zip(identities, trials.table["key"], strict=True)]
    table = trials.table.assign(num_samples=lengths, start=0, stop=lengths, key=keys)
    if (cache := trials.memory_cache) is not None:
        cache.update({key: np.asarray(compute(row), np.float32) for row, key in enumerate(keys) if key not in cache})
        return dataclasses.replace(
            trials, table=table, readers=[functools.partial(np.asarray, cache[key]) for key in keys]
        )
    paths = [cache_root() / "eegjax_signals" / f"{key}.npy" for key in keys]
    sizes = lengths * len(trials.ch_names) * np.float32().itemsize
    # A file can be cut short despite the atomic write: by a power cut, or by copying the cache.
    missing = [row for row, path in enumerate(paths) if not path.is_file() or path.stat().st_size <= sizes[row]]

    def write(row: int) -> None:
        signal = np.ascontiguousarray(compute(row), dtype=np.float32)
        with caching(paths[row]) as temporary:
            np.save(temporary, signal)

    for done, _ in enumerate((in_threads if threaded else map)(write, missing), start=1):
        if progress is not None:
            progress(done, len(missing))
    readers = [functools.partial(np.load, path, mmap_mode="r") for path in paths]
    return dataclasses.replace(trials, table=table, readers=readers)
