import numpy as np
import pytest

from eegjax.data.health import health_notes
from eegjax.data.trials import trials_from_arrays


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
