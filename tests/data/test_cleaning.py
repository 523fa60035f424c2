"""The reference and the rejection of large windows, against MNE's."""

import dataclasses

import mne
import numpy as np
import pytest

import eegjax
from eegjax.data.pipeline import Pipeline
from eegjax.data.scaling import ChannelStatistics
from eegjax.data.trials import UNLABELLED, trials_from_arrays
from eegjax.data.windows import Windowing, drop_short_trials, read_windows
from eegjax.errors import UserError

NAMES = ["C3", "Cz", "C4", "M1", "M2"]


def trials_of(signals, labels=None):
    labels = np.arange(len(signals)) % 2 if labels is None else labels
    return trials_from_arrays(signals, labels, sfreq=100, ch_names=NAMES, class_names=["rest", "task"])


def centred_noise(trials=1, seconds=12):
    signals = np.random.default_rng(0).normal(0, 10, (trials, 5, 100 * seconds))
    return signals - signals.mean(2, keepdims=True)


def raw_of(signal):
    return mne.io.RawArray(signal * 1e-6, mne.create_info(NAMES, 100, "eeg"), verbose="error")


@pytest.mark.parametrize(
    ("reference", "channels", "kept"),
    [
        (["average"], (), NAMES),
        (["m1", "M2"], (), NAMES[:3]),
        (["Cz"], (), ["C3", "C4", "M1", "M2"]),
        (["M1", "M2"], NAMES[:4], NAMES[:4]),
    ],
)
def test_the_reference_is_mnes(reference, channels, kept):
    signals = centred_noise()
    done = Pipeline(reference=reference, channels=channels).apply(trials_of(signals))
    mne_reference = "average" if reference == ["average"] else [name.capitalize() for name in reference]
    expected = raw_of(signals[0]).set_eeg_reference(mne_reference, verbose="error").get_data(kept, units="uV")
    assert (list(done.ch_names), list(done.recorded)) == (kept, NAMES)
    np.testing.assert_allclose(done.readers[0](), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("reference", "problem"),
    [(["A1"], "no channel 'A1'"), (["average", "M1"], "one of the two"), (NAMES, "from themselves")],
)
def test_a_wrong_reference(reference, problem):
    with pytest.raises(UserError, match=problem):
        Pipeline(reference=reference).apply(trials_of(centred_noise()))


@pytest.mark.parametrize("channels", [(), ("C3", "C4")])
def test_a_reference_that_is_not_named_like_eeg(channels, tmp_path):
    signal, names = centred_noise()[0], ["C3", "Cz", "C4", "EXG1", "EXG2"]
    raw_of(signal).rename_channels({"M1": "EXG1", "M2": "EXG2"}).export(tmp_path / "a.edf", verbose="error")
    (tmp_path / "trials.csv").write_text("file,subject,label\na.edf,1,rest")
    config = eegjax.load_config("folder_loso")
    config.data.update(dict.fromkeys(("sfreq", "l_freq", "h_freq", "notch_freq")))
    config.data.update(source=tmp_path, reference=names[3:], channels=channels, window_seconds=12.0)
    data = eegjax.load_data(config)
    assert data.ch_names == (channels or tuple(names[:3]))
    np.testing.assert_allclose(data.X[0], signal[list(map(names.index, data.ch_names))] - signal[3:].mean(0), atol=0.01)


@pytest.mark.parametrize("overlap", [0, 0.5, 1.5])
def test_the_windows_that_are_left_are_mnes(overlap):
    signals = centred_noise(4)
    for trial, channel, sample in [(0, 0, 310), (0, 4, 590), (1, 2, 0), (1, 2, 1199), (3, 1, 777)]:
        signals[trial, channel, sample] = 400
    signals -= signals.mean(2, keepdims=True)
    windowing = Windowing.from_seconds(2, overlap_seconds=overlap, sfreq=100)
    done = Pipeline(reject_uv=150, window_seconds=2, overlap_seconds=overlap).apply(trials_of(signals))
    lost, each = [], (1200 - 200) // windowing.stride + 1
    for row, signal in enumerate(signals):
        epochs = mne.make_fixed_length_epochs(raw_of(signal), 2, overlap=overlap, preload=True, verbose="error")
        epochs.drop_bad({"eeg": 150e-6}, verbose="error")
        windows = windowing.cut(done, np.array([row]))
        np.testing.assert_array_equal(windowing.numbers(done, windows), epochs.selection + 1)
        np.testing.assert_allclose(read_windows(done, windows, 200), epochs.get_data(units="uV"), atol=1e-4)
        lost.append(each - len(epochs))
    (note,) = drop_short_trials(done, windowing).notes
    assert note.count == sum(lost) and windowing.left_out(done).tolist() == lost
    assert (
        f"rest {lost[0]} of {2 * each} (" in note.message
        and f"task {lost[1] + lost[3]} of {2 * each} (" in note.message
    )
    np.testing.assert_allclose(ChannelStatistics(done).mean_and_std(np.arange(4))[1], 10, rtol=0.05)


def test_trials_that_lose_every_window():
    signals, pipeline = centred_noise(3, seconds=2), Pipeline(reject_uv=150, window_seconds=2)
    signals[1] *= 10
    done = pipeline.apply(trials_of(signals))
    assert done.table["trial"].tolist() == ["1", "3"] and "Whole classes are lost ('task')" in done.notes[-1].message
    with pytest.raises(UserError, match="No window is left"):
        dataclasses.replace(pipeline, reject_uv=5).apply(trials_of(signals))
    with pytest.raises(UserError, match="submission needs an answer for subject 1, session 1, trial 2"):
        pipeline.apply(trials_of(signals, [0, UNLABELLED, 1]))


@pytest.mark.parametrize(
    ("stop", "last", "kept"), [(None, 3, slice(900, 1200)), (5, 2, slice(300, 500)), (None, 99, slice(None))]
)
def test_the_last_seconds(stop, last, kept):
    signals = centred_noise()
    done = Pipeline(stop_seconds=stop, last_seconds=last).apply(trials_of(signals))
    np.testing.assert_allclose(done.readers[0](), signals[0][:, kept], atol=1e-4)
