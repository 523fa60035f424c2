"""A simulated SMILE: one pickled dictionary of features in a `.npy` file, and the test labels that it hides."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datasets_tfds.smile import BLOCKS, MAX_STRESS, NUM_MINUTES
from eegjax.simulation.settings import TRUE_LABELS_FILE, SimulationSettings

MAX_SUBJECTS = 45
MAX_SESSIONS = 1

NUM_ROWS = {"train": 2070, "test": 986}
MASKED_SHARE = 0.1
# Stress raises every fourth feature by this much.
STRESS_SHIFT = 0.15


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes the file into `folder`, with rows in proportion to `subjects`. Each row covers one hour."""
    rng = np.random.default_rng(settings.seed)
    parts = {
        name: _part(rng, num_rows=round(count * settings.subjects / MAX_SUBJECTS), settings=settings)
        for name, count in NUM_ROWS.items()
    }
    hidden = parts["test"]["labels"]
    truth = pd.DataFrame({"id": np.arange(1, len(hidden) + 1), "label": (hidden > 0).astype(int)})
    truth.to_csv(folder / TRUE_LABELS_FILE, index=False)
    parts["test"]["labels"] = np.zeros_like(hidden)
    np.save(folder / "dataset_smile_challenge.npy", np.array(parts, dtype=object))


def _part(rng: np.random.Generator, *, num_rows: int, settings: SimulationSettings) -> dict[str, Any]:
    stressed = rng.permutation(num_rows) % 2
    person = np.arange(num_rows) * settings.subjects // num_rows  # Neighbouring rows are one person's.
    part: dict[str, Any] = {"labels": stressed * rng.integers(1, MAX_STRESS + 1, num_rows).astype(float)}
    for block in BLOCKS:
        group = part.setdefault(block.group, {})
        mask = group.setdefault(block.mask_key, (rng.random((num_rows, NUM_MINUTES)) > MASKED_SHARE).astype(float))
        levels = rng.normal(0.4, 0.03, (settings.subjects, block.width))[person]
        levels[:, ::4] += STRESS_SHIFT * settings.effect * stressed[:, None]
        noise = 0.1 * rng.standard_normal((num_rows, NUM_MINUTES, block.width), dtype=np.float32)
        features = (levels[:, None] + noise) * mask[..., None]
        group[block.key] = features.astype(np.float32 if block.group == "deep_features" else np.float64)
    hand_crafted = part["hand_crafted_features"]
    # A NaN that no mask flags, a feature that is zero all hour, and an hour without a sensor.
    hand_crafted["ECG_features"][0, 0, 1], hand_crafted["ECG_masking"][0, 0] = np.nan, 1
    hand_crafted["GSR_features"][1, :, 3] = 0
    hand_crafted["GSR_features"][2] = hand_crafted["GSR_masking"][2] = 0
    return part
