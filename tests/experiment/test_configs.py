"""Every shipped config runs, on a simulated copy of its corpus or on a table of arrays."""

from pathlib import Path

import pytest

import eegjax
from eegjax.config import default_config, flatten, shipped_configs

ROOT = Path(__file__).parents[2]
FEWEST_SUBJECTS = {"seed": 4, "dreamer": 8}  # To include a test subject of the fixed split.
CHALLENGES = ("eremus", "eegain", "smile", "joint")  # They run in tests/challenges.
WITHOUT_EEG = ("wearable_loso", "table_loso")  # They run in test_body_runs.py.


@pytest.mark.parametrize("name", [name for name in shipped_configs() if not name.startswith(CHALLENGES + WITHOUT_EEG)])
def test_config_runs(name, tmp_path, write_recordings):
    config = eegjax.load_config(name)
    config.train.epochs = 1
    if config.data.dataset == "folder":
        config.data.source = write_recordings(tmp_path, "abc").data.source
    else:
        config.simulation.update(enabled=True, subjects=1, trial_seconds=config.data.window_seconds + 0.5)
        if config.protocol.name != "loto":
            config.simulation.subjects = FEWEST_SUBJECTS.get(config.data.dataset, 3)
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    assert results.summary["simulated"] == (config.data.dataset != "folder")
    assert all(fold["scored"] for fold in results.summary["folds"])
    assert results.predictions["label"].nunique() == len(results.summary["class_names"])


def test_the_quick_config_differs_only_by_early_stopping():
    full, quick = (flatten(eegjax.load_config(name)) for name in ("seed_loto", "seed_loto_quick"))
    assert (full["train.epochs"], full["train.patience"]) == (500, None)
    assert {key: value for key, value in quick.items() if value != full[key]} == {"train.patience": 40}


def test_every_config_gives_its_time():
    assert [name for name, path in shipped_configs().items() if "\nTime: " not in path.read_text()] == []


def test_every_key_is_documented():
    manual = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in flatten(default_config()) if f"`{key}`" not in manual] == []
