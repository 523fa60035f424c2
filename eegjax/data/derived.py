"""Signals that are computed from a trial once, and cached."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from eegjax.data.cache import atomic_path, cache_root, digest
from eegjax.data.trials import Trials
from eegjax.errors import UserError


def derive(
    trials: Trials,
    compute: Callable[[int], Float[np.ndarray, "channel time"]],
    *,
    identities: Sequence[object],
    lengths: Int[np.ndarray, " trial"],
    progress: Callable[[int, int], None] | None = None,
) -> Trials:
    """Returns the trials with `compute(row)` as their signals, read-only.

    Args:
        identities: For each row, JSON values that change whenever the same samples would give another result.
        lengths: The samples in each result.
    """
    keys = [digest(identity, key) for identity, key in zip(identities, trials.table["key"], strict=True)]
    table = trials.table.assign(num_samples=lengths, start=0, stop=lengths, key=keys)
    if trials.in_memory:
        arrays = (np.asarray(compute(row), np.float32) for row in range(len(trials)))
        return dataclasses.replace(trials, table=table, readers=[functools.partial(np.asarray, own) for own in arrays])
    paths = [cache_root() / "eegjax_derived" / f"{key}.npy" for key in keys]
    sizes = lengths * len(trials.ch_names) * np.float32().itemsize
    missing = [row for row, path in enumerate(paths) if not path.is_file() or path.stat().st_size <= sizes[row]]
    for done, row in enumerate(missing, start=1):
        signal = np.ascontiguousarray(compute(row), dtype=np.float32)
        try:
            with atomic_path(paths[row]) as temporary:
                np.save(temporary, signal)
        except OSError as error:
            raise UserError(
                f"Cannot write the cache in {paths[row].parent}: {error}. Set TFDS_DATA_DIR to a folder with room."
            ) from error
        if progress is not None:
            progress(done, len(missing))
    readers = [functools.partial(np.load, path, mmap_mode="r") for path in paths]
    return dataclasses.replace(trials, table=table, readers=readers)
