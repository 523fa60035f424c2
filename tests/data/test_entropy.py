"""Differential entropy, its smoothing and its baseline."""

import dataclasses
import math

import numpy as np
import pytest
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from eegjax.data.breaks import Breaks, Piece
from eegjax.data.entropy import entropies, smooth
from eegjax.data.pipeline import Pipeline
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing, read_windows
from eegjax.errors import UserError
from eegjax.models import BandPower

DE = Pipeline(features="de", window_seconds=1)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, 20, shape)


def trials_of(signals, **columns):
    trials = trials_from_arrays(signals, np.arange(len(signals)) % 2, sfreq=128)
    return dataclasses.replace(trials, table=trials.table.assign(**columns))


def kalman_smoother(values, observed, ratio):
    """Rauch, Tung and Striebel's two passes over a random walk with steps of variance 1, from a flat prior."""
    means, variances, mean, variance = [], [], 0.0, 1e12
    for value, is_observed in zip(values, observed, strict=True):
        variance += 1
        gain = variance / (variance + ratio) * is_observed
        mean, variance = mean + gain * (value - mean), gain * ratio if is_observed else variance
        means.append(mean)
        variances.append(variance)
    for step in range(len(values) - 2, -1, -1):
        means[step] += variances[step] / (variances[step] + 1) * (means[step + 1] - means[step])
    return np.array(means)


@pytest.mark.parametrize(("hertz", "band"), [(2, 0), (6, 1), (10, 2), (20, 3), (38, 4)])
def test_a_sine_has_the_entropy_of_its_power(hertz, band):
    found = entropies(30 * np.sin(2 * np.pi * hertz * np.arange(200) / 200), 200)
    assert found.argmax() == band
    assert found[band] == pytest.approx(math.log(2 * math.pi * math.e * 30**2 / 2) / 2, abs=0.03)


def test_white_noise_has_each_bands_share_of_its_variance():
    power = np.exp(2 * entropies(noise(4000, 128), 128)).mean(0) / (2 * math.pi * math.e)
    np.testing.assert_allclose(power, 20**2 * np.array([3, 4, 6, 17, 14]) / 64, rtol=0.04)


def test_they_are_what_the_models_compute_from_eeg():
    x = noise(3, 2, 256)
    features = DE.apply(trials_of(x))
    assert features.ch_names[4:6] == ("de_0_gamma", "de_1_delta") and features.sfreq == 1
    expected = BandPower(2).extract(x[:, :, 128:].astype("f")).reshape(3, 10)
    np.testing.assert_allclose([read()[:, 1] for read in features.readers], expected, atol=1e-4)


@pytest.mark.parametrize("steps", [0.5, 3, 100])
@pytest.mark.parametrize("missing", [[], [4, 5, 6, 20]])
def test_smoothing_is_a_kalman_smoother(steps, missing):
    values, observed = noise(2, 30), ~np.isin(np.arange(30), missing)
    expected = [kalman_smoother(row, observed, steps**2)[observed] for row in values]
    np.testing.assert_allclose(smooth(values[:, observed], steps, np.flatnonzero(observed)), expected, atol=1e-5)


def test_smoothing_stays_within_a_trial():
    signals, pipeline = noise(3, 2, 1280), dataclasses.replace(DE, smooth_seconds=50)
    before, plain = (steps.apply(trials_of(signals)).readers[1]() for steps in (pipeline, DE))
    signals[[0, 2]] *= 100
    np.testing.assert_array_equal(pipeline.apply(trials_of(signals)).readers[1](), before)
    np.testing.assert_allclose(before, plain.mean(1, keepdims=True).repeat(10, 1), atol=0.01)


def test_an_interrupted_trial_keeps_its_windows_and_their_numbers():
    signals = noise(1, 2, 1400)
    breaks = Breaks.around([Piece(0, 700, 0, 0), Piece(700, 1400, 1000, 1000)], [(140, 150)])
    trials, found = trials_of(signals, breaks=[breaks]), []
    for pipeline in (Pipeline(), DE):
        done = pipeline.apply(trials)
        windowing = Windowing.from_seconds(2, overlap_seconds=1, sfreq=done.sfreq)
        windows = windowing.cut(done, np.arange(1))
        found.append(
            (windowing.numbers(done, windows), windowing.left_out(done), read_windows(done, windows, windowing.length))
        )
    (numbers, left_out, eeg), (same_numbers, same_left_out, features) = found
    assert numbers.tolist() == same_numbers.tolist() == [3, 4, 8, 9, 10, 11] and left_out == same_left_out == 2
    np.testing.assert_allclose(features[:, :, 1], entropies(eeg[:, :, 128:], 128).reshape(6, 10), atol=1e-4)


def test_the_baseline_is_the_mean_of_the_sessions():
    signals = noise(4, 2, 640) * np.array([1, 3, 10, 30])[:, None, None]
    done = dataclasses.replace(DE, baseline=2).apply(trials_of(signals, start=384, session=["1", "1", "2", "2"]))
    seconds = entropies(signals.reshape(4, 2, 5, 128), 128).swapaxes(2, 3).reshape(4, 10, 5)
    for row, session in enumerate([[0, 1], [0, 1], [2, 3], [2, 3]]):
        expected = seconds[row, :, 3:] - seconds[session, :, 1:3].mean((0, 2))[:, None]
        np.testing.assert_allclose(done.readers[row](), expected, atol=1e-4)


def test_the_baseline_does_not_mark_a_trials_windows():
    signals, labels = noise(20, 16, 128 * 22), np.arange(20).repeat(20) % 2

    def leak(features):
        windows = np.concatenate([trial.T for trial in features])
        return cross_val_score(
            KNeighborsClassifier(), windows, labels, cv=StratifiedKFold(shuffle=True, random_state=0)
        ).mean()

    whole = [read() for read in DE.apply(trials_of(signals)).readers]
    assert leak([trial[:, 2:] - trial[:, :2].mean(1, keepdims=True) for trial in whole]) > 0.95  # Each trial's own.
    ours = dataclasses.replace(DE, baseline=2).apply(trials_of(signals, start=256))
    assert leak([read() for read in ours.readers]) < 0.58


def test_an_artefact_stays_out_of_the_baseline():
    signals, pipeline = noise(1, 2, 640), dataclasses.replace(DE, baseline=2, reject_uv=300)
    signals[0, 0, 30] = 900
    expected = dataclasses.replace(DE, baseline=1).apply(trials_of(signals, start=256)).readers[0]()
    np.testing.assert_allclose(pipeline.apply(trials_of(signals, start=256)).readers[0](), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"baseline": 3}, "only 2 s are stored before subject 1"),
        ({"baseline": 2, "features": "both"}, "would stamp its windows"),
        ({"baseline": 2, "scaling": "subject"}, "would undo"),
        ({"baseline": 1, "start_seconds": -1}, "reaches into"),
        ({"smooth_seconds": 5, "features": "both"}, "smooths the features"),
        ({"sfreq": 64}, "at least 90 Hz"),
    ],
)
def test_refusals(settings, problem):
    pipeline, trials = dataclasses.replace(DE, **settings), trials_of(noise(2, 2, 640), start=256)
    with pytest.raises(UserError, match=problem):
        pipeline.check(trials)
        pipeline.apply(trials)
