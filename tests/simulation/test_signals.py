import numpy as np
import pytest
import scipy.signal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate
from eegjax.simulation.generator import SignalGenerator

CHANNELS = ["Fp1", "FC5", "FC6", "P7", "P8", "O1", "O2"]


def make_trial(*, effect=0.0, subject=1, trial=1, label=0):
    generator = SignalGenerator(CHANNELS, sfreq=200, effect=effect, seed=0)
    return generator.trial(subject=subject, session=1, trial=trial, label=label, num_samples=12001)


def test_background_looks_like_eeg():
    signal = make_trial()
    hz, power = scipy.signal.welch(signal, 200, nperseg=400)
    beta_and_gamma = (hz >= 15) & (hz <= 70)
    assert -1.7 < np.polyfit(np.log(hz[beta_and_gamma]), np.log(power[0, beta_and_gamma]), 1)[0] < -0.8
    assert 8 <= hz[hz >= 4][power[5, hz >= 4].argmax()] <= 12
    assert np.all((signal.std(axis=1) > 5) & (signal.std(axis=1) < 50))
    correlation = np.corrcoef(signal)
    assert correlation[5, 6] > abs(correlation[0, 6]) + 0.2


def test_people_differ_more_than_their_trials():
    levels = np.log([[make_trial(subject=s, trial=t).std() for t in range(3)] for s in range(8)])
    assert levels.mean(axis=1).std() > levels.std(axis=1).mean() > 0.01


def test_without_an_effect_the_label_changes_no_sample():
    np.testing.assert_array_equal(make_trial(label=0), make_trial(label=2))


@pytest.mark.parametrize(("label", "site", "centre"), [(0, "FC5", 6), (1, "P8", 21), (2, "FC6", 15), (3, "P7", 28)])
def test_effect_scales_a_rhythm_at_the_site_of_its_class(label, site, centre):
    background = make_trial()
    rhythm = make_trial(effect=1, label=label) - background
    hz, power = scipy.signal.welch(rhythm, 200)
    channel, peak = np.unravel_index(power.argmax(), power.shape)
    assert (CHANNELS[channel], hz[peak]) == (site, pytest.approx(centre, abs=1))
    np.testing.assert_allclose(make_trial(effect=0.5, label=label) - background, rhythm / 2, atol=1e-4)


@pytest.mark.parametrize(("effect", "lowest", "highest"), [(0, 0.15, 0.52), (1, 0.95, 1)])
def test_band_power_decodes_new_people_only_with_an_effect(tmp_path, effect, lowest, highest):
    trials = open_corpus("seed", simulate("seed", tmp_path, subjects=4, sessions=1, trial_seconds=3, effect=effect))
    _, power = scipy.signal.welch(np.stack([read() for read in trials.readers]), 200, nperseg=50)
    features = np.log(power[..., 1:8]).reshape(len(trials), -1)
    model = make_pipeline(StandardScaler(), LogisticRegression())
    table = trials.table
    scores = cross_val_score(model, features, table["label"], groups=table["subject"], cv=LeaveOneGroupOut())
    assert lowest <= scores.mean() <= highest
