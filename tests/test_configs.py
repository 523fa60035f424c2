"""Every shipped config runs, on a simulated copy of its corpus or on a table of arrays."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.config import default_config, flatten, shipped_configs

ROOT = Path(__file__).parents[1]
FEWEST_SUBJECTS = {"seed": 4, "dreamer": 8}  # To include a test subject of the fixed split.
CHALLENGES = ("eremus_emotion", "eremus_identity", "smile", "joint_fixed")  # They run in tests/challenges.


def write_folder(folder):
    generator = np.random.default_rng(0)
    rows = [(f"{subject}{trial}.csv", subject, "xy"[trial % 2], 128) for subject in "abc" for trial in range(4)]
    for name, *_ in rows:
        pd.DataFrame(generator.normal(0, 20, (300, 2)), columns=["C3", "C4"]).to_csv(folder / name, index=False)
    pd.DataFrame(rows, columns=["file", "subject", "label", "sfreq"]).to_csv(folder / "trials.csv", index=False)
    return folder / "trials.csv"


@pytest.mark.parametrize("name", [name for name in shipped_configs() if name not in CHALLENGES])
def test_config_runs(name, tmp_path):
    config = eegjax.load_config(name)
    config.train.update(epochs=1, batch_size=8)
    if config.data.dataset == "folder":
        config.data.source = write_folder(tmp_path)
    else:
        config.simulation.update(enabled=True, subjects=1, trial_seconds=config.data.window_seconds + 0.5)
        if config.protocol.name != "loto":
            config.simulation.subjects = FEWEST_SUBJECTS.get(config.data.dataset, 3)
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    assert results.summary["simulated"] == (config.data.dataset != "folder")
    assert all(fold["best_epoch"] == 1 for fold in results.summary["folds"])
    assert results.predictions["label"].nunique() == len(results.summary["class_names"])


def test_every_key_is_documented():
    manual = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in flatten(default_config()) if f"`{key}`" not in manual] == []
