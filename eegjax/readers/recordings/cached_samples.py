"""Reads the cached `.npy` copy of a recording, which is kept for formats that are slow to parse."""

import functools
import hashlib
from pathlib import Path

import numpy as np
from jaxtyping import Float

from eegjax.data.cache import cache_root, digest
from eegjax.errors import UserError

_ALSO_PARSING = ("data/units.py", "data/channels.py", "data/body/sensors.py")


def cached_path(key: str) -> Path:
    """Returns where the copy with this key is kept. Any change to the readers gives it another place."""
    return cache_root() / "eegjax_folder" / f"{digest(key, _readers_digest())}.npy"


@functools.cache
def _readers_digest() -> str:
    package = Path(__file__).parents[2]
    sources = [*sorted(package.glob("readers/**/*.py")), *(package / name for name in _ALSO_PARSING)]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def map_cached(path: Path, array_path: Path) -> Float[np.ndarray, "channel time"]:
    """Returns the unscaled samples of the recording `path`, memory-mapped from its copy in `array_path`."""
    try:
        return np.load(array_path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise UserError(f"The cached copy of {path} is gone or damaged ({error}). Run again to rebuild it.") from error


def read_cached_row(
    path: Path, array_path: Path, row: int, scale: float, start: int, stop: int
) -> Float[np.ndarray, " time"]:
    """Returns one channel, times `scale`."""
    return np.asarray(map_cached(path, array_path)[row, start:stop], dtype=np.float64) * scale


def read_cached(
    path: Path, array_path: Path, scales: Float[np.ndarray, " channel"], picks: list[int], start: int, stop: int
) -> Float[np.ndarray, "channel time"]:
    """Returns float32 microvolts. `scales` has the factor to microvolts for every channel of the recording."""
    signal = map_cached(path, array_path)[picks, start:stop]
    with np.errstate(over="ignore"):  # Preprocessing refuses infinite samples, naming the channel.
        return (np.asarray(signal, dtype=np.float64) * scales[picks, None]).astype(np.float32)
