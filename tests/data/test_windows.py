import numpy as np
import pytest

from eegjax.data.scaling import ChannelStatistics
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing, drop_short_trials
from eegjax.errors import UserError


def trials_of(*lengths):
    generator = np.random.default_rng(0)
    signals = [4000 + index + generator.standard_normal((3, length)) for index, length in enumerate(lengths)]
    return trials_from_arrays(signals, [0] * len(lengths), sfreq=10)


def test_windows_overlap_and_drop_the_remainder():
    windowing = Windowing.from_seconds(2, overlap_seconds=0.5, sfreq=10)
    windows = windowing.cut(trials_of(50, 19, 49, 20), np.array([3, 0, 1, 2]))
    assert windows.rows.tolist() == [3, 0, 0, 0, 2, 2]
    assert windows.starts.tolist() == [0, 0, 15, 30, 0, 15]


@pytest.mark.parametrize(("window", "overlap"), [(0, 0), (2, 2), (2, -1), (float("nan"), 0), (2, float("nan"))])
def test_impossible_windows_are_refused(window, overlap):
    with pytest.raises(UserError, match=r"data\.(window|overlap)_seconds"):
        Windowing.from_seconds(window, overlap_seconds=overlap, sfreq=10)


def test_short_trials_are_counted():
    kept = drop_short_trials(trials_of(50, 19, 20), Windowing(20, 20))
    assert kept.table["trial"].tolist() == ["1", "3"]
    assert [(note.kind, note.count) for note in kept.notes] == [("skipped", 1)]
    with pytest.raises(UserError, match="the longest lasts 5 s"):
        drop_short_trials(kept, Windowing(60, 60))


def test_statistics_are_those_of_the_given_trials():
    trials = trials_of(50, 19, 490)
    mean, std = ChannelStatistics(trials).mean_and_std(np.array([0, 2]))
    joined = np.concatenate([trials.readers[0](), trials.readers[2]()], axis=1, dtype=float)
    np.testing.assert_allclose(mean, joined.mean(1), rtol=1e-6)
    np.testing.assert_allclose(std, joined.std(1), rtol=1e-6)


def test_a_flat_channel_is_not_amplified():
    trials = trials_from_arrays([np.full((1, 7), 0.1), np.full((1, 3), 0.1)], [0, 0], sfreq=10)
    assert ChannelStatistics(trials).mean_and_std(np.arange(2))[1] == 1


def test_gaps_are_left_out_of_the_statistics():
    trials = trials_from_arrays([[[1, np.nan, 5]], [[np.nan] * 2]], [0, 0], sfreq=1)
    np.testing.assert_allclose(ChannelStatistics(trials).mean_and_std(np.arange(2)), [[3], [2]])
