"""A run's results, and their files."""

import dataclasses
import importlib.metadata
import json
import math
import platform
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from eegjax.data.cache import atomic_path

FORMAT_VERSION = 1

_PACKAGES = ("eegjax", "jax", "jaxlib", "flax", "optax", "mne", "numpy", "scipy", "tensorflow-datasets")


@dataclasses.dataclass(frozen=True)
class Results:
    """What a run found.

    Attributes:
        summary: The contents of `results.json`.
        predictions: The contents of `predictions.csv`.
    """

    summary: dict[str, Any]
    predictions: pd.DataFrame


def environment() -> dict[str, Any]:
    """Returns the versions and devices that a run uses."""
    device = jax.devices()[0]
    return {
        "versions": {"python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in _PACKAGES},
        "device": {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()},
    }


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Writes a CSV file whole or not at all."""
    with atomic_path(path) as temporary:
        table.to_csv(temporary, index=False, float_format="%.9g", lineterminator="\n")


def write_text(text: str, path: Path) -> None:
    """Writes a text file whole or not at all."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(value: Any, path: Path) -> None:
    """Writes a JSON file whole or not at all."""
    write_text(json.dumps(as_json(value), indent=1, ensure_ascii=False, allow_nan=False) + "\n", path)


def as_json(value: Any) -> Any:
    """Returns the value as JSON would give it back. A score that is undefined becomes None."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
