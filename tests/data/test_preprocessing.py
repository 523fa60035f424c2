import dataclasses
import functools
import pickle

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.signal

from eegjax.data.preprocessing import preprocess
from eegjax.data.trials import Trials
from eegjax.errors import UserError

NOTHING = {"sfreq": None, "l_freq": None, "h_freq": None, "notch_freq": None}
EEGAIN = {"sfreq": 128, "l_freq": 0.3, "h_freq": 45, "notch_freq": 50}


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))


def trials_of(*signals, sfreq=200.0, **columns):
    signals = [np.atleast_2d(signal).astype(np.float32) for signal in signals]
    lengths = [signal.shape[1] for signal in signals]
    ids = [str(number + 1) for number in range(len(signals))]
    table = pd.DataFrame({"subject": "1", "session": "1", "trial": ids, "key": ids, "sfreq": sfreq})
    table = table.assign(num_samples=lengths, start=0, stop=lengths).assign(**columns)
    readers = [functools.partial(np.copy, signal) for signal in signals]
    return Trials(table, readers, ("C3", "C4")[: len(signals[0])], ())


def tone(freq, num_samples, sfreq):
    return 20 * np.cos(2 * np.pi * freq * np.arange(num_samples) / sfreq)


def noise(num_samples):
    return np.random.default_rng(0).normal(0, 20, (2, num_samples))


def test_away_from_the_edges_it_equals_scipy_and_mne():
    signal = noise(20_000)
    band = scipy.signal.butter(8, [0.3, 45], "bandpass", fs=200, output="sos")
    notched = mne.filter.notch_filter(scipy.signal.sosfiltfilt(band, signal), 200, 50, verbose="error")
    expected = scipy.signal.resample_poly(notched, 16, 25, axis=-1)
    actual = preprocess(trials_of(signal), **EEGAIN).readers[0]()
    np.testing.assert_allclose(actual[:, 3200:-3200], expected[:, 3200:-3200], atol=0.002)


@pytest.mark.parametrize(("sfreq", "notch_freq"), [(101.5, 50), (128, 60), (1000, 50)])
def test_the_notch_is_mnes(sfreq, notch_freq):
    signal, edge = noise(10_000), round(3.5 * sfreq)
    expected = mne.filter.notch_filter(signal.astype(float), sfreq, notch_freq, verbose="error")
    done = preprocess(trials_of(signal, sfreq=sfreq), sfreq=None, l_freq=None, h_freq=None, notch_freq=notch_freq)
    np.testing.assert_allclose(done.readers[0]()[:, edge:-edge], expected[:, edge:-edge], atol=0.002)


@pytest.mark.parametrize(("seconds", "sfreq"), [(1, 128), (3, 220), (5, 2048)])
def test_a_short_trial_on_a_large_offset_keeps_its_rhythm(seconds, sfreq, capfd):
    trials = trials_of(4200 + tone(10, seconds * sfreq, sfreq), sfreq=sfreq)
    actual = preprocess(trials, **EEGAIN).readers[0]()
    np.testing.assert_allclose(actual[0], tone(10, seconds * 128, 128), atol=1)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("setting", "kept", "removed"), [({"l_freq": 8}, 30, 2), ({"h_freq": 8}, 2, 30), ({"notch_freq": 50}, 45, 50)]
)
def test_each_filter_works_alone(setting, kept, removed):
    trials = trials_of(tone(kept, 4000, 200) + tone(removed, 4000, 200))
    actual = preprocess(trials, **NOTHING | setting).readers[0]()
    np.testing.assert_allclose(actual[0, 800:-800], tone(kept, 4000, 200)[800:-800], atol=0.2)


def test_awkward_lengths_and_rates_end_in_phase_with_their_offset():
    rates = [200, 220, 100, 600.614990234375]
    trials = trials_of(*(4200 + tone(10, 47001, rate) for rate in rates), sfreq=rates)
    result = preprocess(trials, **NOTHING | {"sfreq": 128})
    assert result.sfreq == 128
    assert result.table["num_samples"].tolist() == result.table["stop"].tolist() == [30081, 27346, 60161, 10017]
    for reader, length in zip(result.readers, result.table["num_samples"], strict=True):
        np.testing.assert_allclose(reader()[0, 20:-20], 4200 + tone(10, length, 128)[20:-20], atol=0.1)


def test_seconds_count_from_the_stimulus_and_stay_inside_it():
    ramp = np.arange(100.0)
    ramp[0] = np.nan
    trials = trials_of(ramp, ramp, sfreq=10, start=20, stop=[90, 40])
    result = preprocess(trials, **NOTHING, start_seconds=1, stop_seconds=3)
    assert [reader()[0].tolist() for reader in result.readers] == [list(range(30, 50)), list(range(30, 40))]
    assert result.table[["start", "stop"]].to_numpy().tolist() == [[0, 20], [0, 10]]


def test_a_warm_call_reads_nothing_and_returns_read_only_maps():
    trials, calls = trials_of(noise(400), noise(500)), []
    cold = preprocess(trials, **EEGAIN, progress=lambda *call: calls.append(call))
    assert calls == [(1, 2), (2, 2)]
    unreadable = dataclasses.replace(trials, readers=[lambda: pytest.fail("The signal was read.")] * 2)
    warm = preprocess(unreadable, **EEGAIN | {"h_freq": 45.0})
    signal = pickle.loads(pickle.dumps(warm.readers[1]))()
    assert isinstance(signal, np.memmap)
    assert (signal.shape, signal.dtype, signal.flags.writeable) == ((2, 320), np.float32, False)
    np.testing.assert_array_equal(signal, cold.readers[1]())


def test_every_change_gets_its_own_file(tmp_path, monkeypatch):
    settings = [{}, {"sfreq": 100}, {"l_freq": 1}, {"h_freq": 40}, {"notch_freq": 60}]
    settings += [{"start_seconds": 1}, {"stop_seconds": 1}]
    columns = [{"key": "other"}, {"start": 1}, {"stop": 399}, {"sfreq": 250}]
    for change in settings:
        preprocess(trials_of(noise(400)), **EEGAIN | change)
    for change in columns:
        preprocess(trials_of(noise(400), **change), **EEGAIN)
    monkeypatch.setattr(mne, "__version__", "0.0")
    preprocess(trials_of(noise(400)), **EEGAIN)
    assert len(list(tmp_path.rglob("*.npy"))) == len(settings) + len(columns) + 1


def test_a_truncated_file_is_made_again(tmp_path):
    expected = np.array(preprocess(trials_of(noise(400)), **EEGAIN).readers[0]())
    (path,) = tmp_path.rglob("*.npy")
    path.write_bytes(path.read_bytes()[:1000])
    np.testing.assert_array_equal(preprocess(trials_of(noise(400)), **EEGAIN).readers[0](), expected)


def test_steps_beyond_nyquist_that_do_no_harm_are_noted():
    trials = trials_of(noise(400), noise(400), noise(400), sfreq=[100, 101, 102])
    notes = preprocess(trials, **EEGAIN | {"sfreq": 64}).notes
    assert [(note.kind, note.count) for note in notes] == [("skipped", 2), ("warning", 3)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h_freq": 64}, "Nyquist frequency of subject 1, session 1, trial 2 is 64 Hz"),
        ({"l_freq": 20, "sfreq": 32}, "data.l_freq is 20 Hz"),
        ({"l_freq": 45}, "must be below data.h_freq"),
        ({"sfreq": 0}, "data.sfreq is 0"),
        ({"notch_freq": np.nan}, "data.notch_freq is nan"),
        ({"sfreq": None}, r"different rates \(128, 200 Hz\)"),
        ({"start_seconds": 2}, "nothing of subject 1, session 1, trial 1, which lasts 2 s"),
        ({"start_seconds": -1}, "data.start_seconds is -1"),
        ({"start_seconds": 1, "stop_seconds": 1}, "data.stop_seconds is 1"),
    ],
)
def test_bad_settings_are_explained(change, message):
    with pytest.raises(UserError, match=message):
        preprocess(trials_of(noise(400), noise(400), sfreq=[200, 128]), **EEGAIN | change)


def test_bad_signals_are_refused_and_not_cached(tmp_path):
    signal = noise(400)
    signal[1, 7] = np.inf
    with pytest.raises(UserError, match="trial 1 has NaN or infinite samples in C4"):
        preprocess(trials_of(signal), **EEGAIN)
    with pytest.raises(UserError, match=r"shape \(2, 400\), not \(2, 500\)"):
        preprocess(trials_of(noise(400), stop=500), **EEGAIN)
    assert not list(tmp_path.rglob("*.npy"))
