"""The features of the body, against signals whose values are known, NeuroKit2's simulations and real devices."""

import warnings

import mne
import neurokit2
import numpy as np
import pandas as pd
import pytest

from eegjax.data.body import skin
from eegjax.data.body.measures import measure_of, measured
from eegjax.data.body.moving import filtered
from eegjax.data.body.sensors import SIGNALS, BodyChannel, kind_of_channel, kind_of_feature
from eegjax.readers.formats.empatica import open_export
from eegjax.readers.recordings.recording import Hints
from tests.readers.body_fixtures import beats_at


def channel_of(kind, samples, sfreq, unit="", name="a"):
    return BodyChannel(name, kind, unit, sfreq, len(samples), "", lambda start, stop: samples[start:stop])


def features_of(channel):
    """A row for each quarter of a second, indexed by its time."""
    seconds = channel.num_samples / channel.sfreq
    times = np.arange(0.125, seconds, 0.25)
    return pd.DataFrame(measured(channel, 0, seconds, times).T, times, list(measure_of(channel).features))


def features(*arguments, **options):
    return features_of(channel_of(*arguments, **options))


@pytest.mark.parametrize(
    ("kind", "sfreq", "width", "sign"), [("ecg", 256, 0.012, 1), ("ecg", 128, 0.015, -1), ("ppg", 64, 0.09, 1)]
)
def test_rate_and_variability_are_those_of_the_beats(kind, sfreq, width, sign):
    intervals = 0.8 + 0.04 * np.sin(np.arange(75) * 1.3)
    found = features(kind, sign * beats_at(np.cumsum(intervals), 60, sfreq, width) + 3000, sfreq).loc[10:50]
    assert found["rate"].mean() == pytest.approx(60 / intervals.mean(), abs=0.3)
    rmssd, sdnn = 1000 * np.sqrt(np.mean(np.diff(intervals) ** 2)), 1000 * intervals.std(ddof=1)
    np.testing.assert_allclose(np.exp(found[["log_rmssd", "log_sdnn"]]).mean(), [rmssd, sdnn], rtol=0.1)


@pytest.mark.parametrize("fault", ["missed", "false", "flat", "nan"])
def test_a_fault_in_the_pulse_is_missing_and_bends_no_value(fault):
    beats = np.arange(0.5, 60, 0.8)
    beats = {"missed": np.delete(beats, 37), "false": np.sort([*beats, 29.7])}.get(fault, beats)
    samples = beats_at(beats, 60, 64, 0.06) + np.random.default_rng(0).normal(0, 0.1, 60 * 64)
    if fault in ("flat", "nan"):
        samples[27 * 64 : 33 * 64] = 0 if fault == "flat" else np.nan
    found = features("ppg", samples, 64)
    assert found["rate"].loc[29.5:30].isna().all() and found["rate"].loc[5:24].notna().all()
    np.testing.assert_allclose(found["rate"].dropna(), 75, atol=3)
    assert np.exp(found["log_rmssd"].max()) < 20


@pytest.mark.parametrize(("kind", "sfreq"), [("ecg", 256), ("ppg", 64), ("respiration", 32)])
def test_noise_has_no_rate(kind, sfreq):
    assert features(kind, np.random.default_rng(0).normal(size=600 * sfreq), sfreq)["rate"].notna().mean() < 0.02


def test_responses_are_counted_and_sized():
    times, onsets = np.arange(480) / 4, [15, 40, 65, 90]
    lags = np.maximum(times[:, None] - onsets, 0)
    shape = np.exp(-lags / 4) - np.exp(-lags / 0.75)
    samples = 3 + 0.5 * shape.sum(1) / shape.max()
    peaks, rises = skin.responses(samples, 4, 0.01)
    np.testing.assert_allclose(peaks, np.add(onsets, 1.55), atol=0.25)
    np.testing.assert_allclose(rises, 0.5, atol=0.01)
    found = features("eda", samples, 4, "uS")
    assert found["response_rate"].mean() == pytest.approx(2, abs=0.05)
    assert found["log_level"].loc[5:10].mean() == pytest.approx(np.log(3), abs=1e-3)


def test_responses_are_neurokits_where_there_are_some_and_none_in_noise():
    with warnings.catch_warnings(action="ignore"):
        active = 2 + neurokit2.eda_simulate(duration=100, sampling_rate=20, scr_number=5, noise=0, random_state=1)
        calm = 2 + np.random.default_rng(0).normal(0, 0.001, 480)
        theirs = [neurokit2.eda_process(x, sampling_rate=rate)[1]["SCR_Peaks"] for x, rate in ((active, 20), (calm, 4))]
    np.testing.assert_allclose(skin.responses(active, 20, 0.01)[0], theirs[0] / 20, atol=0.7)
    assert len(theirs[1]) > 100 and not len(skin.responses(filtered(calm, 4, None, 1), 4, 0.01)[0])


def test_a_fading_level_has_all_its_features():
    found = features("eda", np.linspace(5, 4, 120), 4, "µS")
    assert found.notna().all(axis=None) and (found["trend"] < 0).all() and not found["response_rate"].any()


@pytest.mark.parametrize(
    ("kind", "unit", "worn", "off"), [("eda", "µS", 2, 0.004), ("eda", "", 2, 0), ("temperature", "°C", 33, 18)]
)
def test_a_sensor_off_the_skin_is_missing(kind, unit, worn, off):
    found = features(kind, np.repeat([worn, off, worn], 80).astype(float), 4, unit)
    assert found.loc[20:40].isna().all(axis=None) and found.loc[:17].notna().all(axis=None)
    np.testing.assert_allclose(found["trend"].dropna(), 0, atol=1e-6)


def test_breathing_muscles_eyes_and_movement():
    times = np.arange(60 * 128) / 128
    breath = features("respiration", 7 * np.sin(2 * np.pi * 0.25 * times) + 100, 128).loc[15:45].mean()
    np.testing.assert_allclose(breath, [15, np.log(14)], rtol=0.02)
    muscle = 0.01 * np.sin(2 * np.pi * 50 * times) + np.sin(2 * np.pi * times)
    assert np.exp(features("emg", muscle, 128, "mV")["log_rms"].median()) == pytest.approx(10 / 2**0.5, rel=0.03)
    blinks = beats_at(np.arange(2, 60, 5), 60, 128, 0.06) + np.random.default_rng(0).normal(0, 2, len(times))
    assert [features("eog", sign * blinks, 128)["blink_rate"].median() for sign in (1, -1)] == [12, 12]
    moving = features("motion", 0.5 + 0.2 * np.sin(2 * np.pi * 2 * times), 128).loc[5:55].mean()
    np.testing.assert_allclose(moving, [0.5, (0.2 / 2**0.5) ** 0.5], rtol=0.01)


def test_a_rate_is_taken_as_it_is():
    found = features("ppg", np.repeat([70.0, 0, 80], 10), 1, "bpm")
    assert list(found) == ["rate"] and found["rate"].iloc[[0, 60, -1]].fillna(-1).tolist() == [70, -1, 80]


@pytest.mark.parametrize("kind", SIGNALS[1:])
def test_no_signal_is_too_short_or_too_odd_to_measure(kind):
    rng = np.random.default_rng(0)
    for sfreq, seconds in [(64, 0.3), (64, 2), (250.5, 2.3), (100, 11)]:
        count = int(sfreq * seconds)
        for samples in (rng.normal(size=count), np.zeros(count), np.linspace(30, 31, count), np.full(count, np.nan)):
            assert not np.isinf(features(kind, samples, sfreq)).any(axis=None)


@pytest.mark.parametrize(
    ("kind", "unit", "value", "expected"),
    [
        ("eda", "S", 2e-6, 2),
        ("eda", "nS", 2000, 2),
        ("eda", "Â\xb5S", 2, 2),
        ("eda", "microsiemens", 2, 2),
        ("eda", "kOhm", 500, 2),
        ("eda", "Ohm", 5e5, 2),
        ("eda", "NU", 7, 7),
        ("temperature", "degF", 95, 35),
        ("temperature", "K", 308.15, 35),
        ("temperature", "Celsius", 35, 35),
        ("emg", "mV", 2, 2000),
    ],
)
def test_units(kind, unit, value, expected):
    assert channel_of(kind, np.array([value]), 1, unit).between(0, 1) == pytest.approx([expected])


def test_kinds_by_name():
    names = {
        "ECG ECG": "ecg",
        "hEOG": "eog",
        "GSR1": "eda",
        "Pleth": "ppg",
        "Resp belt": "respiration",
        "AccX": "motion",
    }
    names |= dict.fromkeys(["Fp1", "response", "accuracy", "Temporal", "GSR quality", "media", "SpO2"], "")
    assert {name: kind_of_channel(name) for name in names} == names
    columns = {"HRV_RMSSD": "ecg", "hr_mean": "ppg", "scr_count": "eda", "emg_log_rms_Chin ECG": "emg", "f3": "other"}
    assert {name: kind_of_feature(name) for name in columns} == columns


def test_heart_rate_agrees_with_the_wristbands_own(shared):
    errors = []
    for folder in sorted(path for path in (shared / "data/e4_stress").iterdir() if path.is_dir())[::3]:
        rate = features_of(open_export(folder, Hints()).body[0])["rate"]
        theirs = pd.read_csv(folder / "HR.csv", skiprows=2, header=None)[0]
        errors.append(rate.groupby(rate.index // 30).mean() - theirs.groupby((theirs.index + 10) // 30).mean())
    errors = pd.concat(errors)
    assert errors.abs().median() < 4 and errors.notna().mean() > 0.7


def test_a_real_ecg_gives_neurokits_own_summary(shared):
    raw = mne.io.read_raw_edf(shared / "data/eegmat/Subject01_1.edf", include=["ECG ECG"], verbose="error")
    samples = raw.get_data()[0, : 120 * 500]
    found = features("ecg", samples, 500)
    with warnings.catch_warnings(action="ignore"):
        theirs = neurokit2.hrv_time(neurokit2.ecg_process(samples, sampling_rate=500)[0], sampling_rate=500).iloc[0]
    assert found["rate"].mean() == pytest.approx(60000 / theirs["HRV_MeanNN"], abs=0.5)
    assert np.sqrt(np.exp(2 * found["log_rmssd"]).mean()) == pytest.approx(theirs["HRV_RMSSD"], rel=0.1)
