"""Settings that cannot work are refused before any signal is read."""

import numpy as np
import pytest

import eegjax
from eegjax.config import with_values
from eegjax.errors import UserError


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("model.seeds", 100_000, "the limit is 1,000"),
        ("protocol.permutations", 10**7, "the limit is 100,000"),
        ("train.batch_size", (32, 10**9), "the limit is 1,000,000"),
        ("train.min_epoch_steps", 10**9, "the limit is 1,000,000"),
        ("train.crops_per_trial", 10**9, "the limit is 100,000"),
        ("data.sfreq", 1e7, "the limits are 0.0001 and 100,000 Hz"),
        ("data.l_freq", 1e-9, "the limits are 0.0001 and 100,000 Hz"),
        ("data.h_freq", 70.0, "Nyquist"),
        ("data.window_seconds", 2.5, "No trial holds a window of 2.5 s: the longest lasts 2 s"),
        ("data.start_seconds", 1.0, "the longest lasts 1 s"),
        ("data.overlap_seconds", 3.0, "less than the window"),
    ],
)
def test_no_signal_is_read_for_a_setting_that_cannot_work(tmp_path, monkeypatch, key, value, message):
    signals = np.random.default_rng(0).normal(0, 10, (8, 2, 256))
    np.savez(tmp_path / "a.npz", X=signals, y=[0, 1] * 4, ch_names=["C3", "C4"], sfreq=128)
    monkeypatch.setattr("eegjax.readers.plain.plain_files.read_cached", lambda *given: pytest.fail("It was read."))
    with pytest.raises(UserError, match=message):
        config = with_values(eegjax.load_config("folder_loto"), {"data.source": tmp_path / "a.npz", key: value})
        eegjax.train_and_evaluate(config, tmp_path / "run")
