import dataclasses

import numpy as np
import pytest

from eegjax.data.health import examined, health_notes
from eegjax.data.trials import trials_from_arrays
from eegjax.readers import open_folder


@pytest.fixture
def signals():
    return 4000 + 20 * np.random.default_rng(0).standard_normal((4, 3, 500))


def warnings_about(signals):
    trials = trials_from_arrays(signals, [0] * len(signals), sfreq=100)
    notes = health_notes(trials)
    assert health_notes(trials) == notes  # The second call reads the cache.
    return notes


def test_sound_signals_get_no_warning(signals):
    assert warnings_about(signals) == []


def test_copies_are_named(signals):
    signals[3] = signals[1]
    (note,) = warnings_about(signals)
    assert note.count == 2
    assert all(part in note.message for part in ("identical", "trial 2", "trial 4"))


def test_flat_and_saturated_channels_are_named(signals):
    signals[0, 1] = 7
    signals[2:, 2] = np.minimum(signals[2:, 2], 4010)
    flat, saturated = warnings_about(signals)
    assert (flat.count, saturated.count) == (1, 2)
    assert "flat channels (1)" in flat.message
    assert "saturated channels (2)" in saturated.message


@pytest.mark.parametrize(("factor", "size"), [(1e-6, "small"), (1e-3, "small"), (1e3, "large")])
def test_another_unit_is_noticed(signals, factor, size):
    signals[1] *= factor
    (note,) = warnings_about(signals)
    assert note.count == 1
    assert f"too {size}" in note.message


def copies_in(signals, sfreq=128):
    trials = trials_from_arrays(signals, [0] * len(signals), sfreq=sfreq)
    table = trials.table.assign(subject=trials.table["trial"])
    return examined(dataclasses.replace(trials, table=table)).table["copy"].tolist()


@pytest.mark.parametrize(("channels", "samples"), [(1, 256), (2, 128), (4, 64), (32, 20_000)])
def test_a_rounded_and_trimmed_copy_is_found(channels, samples):
    signals = list(np.random.default_rng(0).normal(800, 20, (5, channels, samples)))
    assert copies_in([*signals, np.round(signals[2][:, samples // 16 :])]) == [0, 1, 2, 3, 4, 2]


def test_trials_that_share_only_a_strong_rhythm_or_no_signal_are_no_copies():
    hum = 2000 * np.sin(2 * np.pi * 50 / 128 * np.arange(512))
    signals = [*(hum + np.random.default_rng(0).normal(0, 5, (20, 4, 512))), *np.zeros((2, 4, 512))]
    assert copies_in(signals) == list(range(22))


@pytest.mark.parametrize("name", ["ssvep_exo", "sequence-learning"])
def test_real_trials_are_no_copies_of_each_other_but_of_their_rounded_selves(name, shared):
    trials = open_folder(shared / "data" / name)
    signals = [read() for read in trials.readers]
    found = copies_in([*signals, *map(np.round, signals[::5])], trials.sfreq)
    assert found == [*range(len(signals)), *range(0, len(signals), 5)]


def test_padding_is_found_in_seconds(signals):
    signals[1, :, 400:] = 0
    still = examined(trials_from_arrays(signals, [0] * 4, sfreq=100)).table["still"]
    assert still.tolist() == [[], [[4, 4.99]], [], []]
