"""Cached features belong to the code that computed them.

The classes differ in their 10 Hz power, so intact features score about 1, and features of a silenced signal 0.5.
"""

import gc
import json
import os
import pickle
import subprocess
import sys
import weakref
from unittest import mock

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eegjax
from eegjax.data.cache import digest
from eegjax.errors import UserError
from eegjax.models import Logistic, RidgeExperts, ShrinkageLDA, registry, spectral
from eegjax.models.experts import Kinds

GAIN, GAINS, LIMIT = 1.0, np.ones((1, 1, 128), np.float32), 1e6


def helper(x):
    return x


def on_host(x):
    return x


class NoKinds(RidgeExperts):
    @nn.nowrap
    def kinds(self, x):
        return Kinds(*map(jnp.zeros_like, super().kinds(x)))


class NoSpectrum(Logistic):
    @nn.nowrap
    def _spectrum(self, x):
        return 0 * super()._spectrum(x)


class NoBands(ShrinkageLDA):
    @nn.nowrap
    def _band_spectra(self, x, bands=spectral.BANDS):
        return super()._band_spectra(0 * x, bands)


class NoWaveform(RidgeExperts):
    """Silencing `_spectrum` silences all of its features. The stock model's waveform would still tell the classes."""

    @nn.nowrap
    def kinds(self, x):
        kinds = super().kinds(x)
        return kinds._replace(waveform=jnp.zeros_like(kinds.waveform))


class Editable:
    @nn.nowrap
    def _spectrum(self, x):
        # The array is a constant of a nested program.
        x = jax.lax.map(lambda window: window * GAINS[0], helper(x))
        return super()._spectrum(jnp.clip(GAIN * x, -LIMIT, LIMIT))


class EditableExperts(Editable, NoWaveform):
    gain: float = 1.0

    @nn.nowrap
    def extract(self, x):
        return super().extract(self.gain * x)


class EditableLogistic(Editable, Logistic):
    pass


class CallsBack(NoWaveform):
    @nn.nowrap
    def _spectrum(self, x):
        return super()._spectrum(jax.pure_callback(lambda x: on_host(x), jax.ShapeDtypeStruct(x.shape, x.dtype), x))


@pytest.fixture(autouse=True)
def private_registry():
    with mock.patch.dict(registry.NETWORKS):
        yield


@pytest.fixture
def score(write_recordings, tmp_path, tmp_path_factory, monkeypatch):
    """Returns a function that cross-validates a model, in a cache that was empty when the test began."""
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    config = write_recordings(tmp_path / "data", "abc", effect=60)

    def run(model, *, workdir=None, adapt=False, **options):
        config.model.name, config.model.adapt = model, adapt
        with config.unlocked():
            config.model.options = options
        results = eegjax.train_and_evaluate(config, workdir or tmp_path_factory.mktemp("run"))
        return results.summary["scores"]["window"]["mean"]["accuracy"]

    return run


@pytest.fixture
def windows():
    labels, x = np.arange(16) % 2, np.random.default_rng(0).normal(0, 20, (16, 4, 128))
    x[:, 0] += 60 * labels[:, None] * np.sin(2 * np.pi * 10 / 128 * np.arange(128))
    return x, labels


def cached_files(tmp_path):
    return set((tmp_path / "cache" / "eegjax_signals").iterdir())


def in_both_orders(test):
    return pytest.mark.parametrize("order", [(True, False), (False, True)], ids=["intact_first", "intact_last"])(test)


def assert_scores(accuracy, *, intact):
    assert accuracy > 0.9 if intact else accuracy == pytest.approx(0.5)


@in_both_orders
@pytest.mark.parametrize(("stock", "subclass"), [("experts", NoKinds), ("logistic", NoSpectrum), ("lda", NoBands)])
def test_a_subclass_and_the_stock_model_keep_their_features_apart(stock, subclass, order, score):
    for intact in order:
        assert_scores(score(stock if intact else subclass), intact=intact)


@in_both_orders
def test_an_option_of_a_subclass_counts(order, score):
    for intact in order:
        assert_scores(score(EditableExperts, gain=float(intact)), intact=intact)


@in_both_orders
def test_a_class_that_is_redefined_with_another_closure_counts_as_new(order, score):
    def define(gain):
        class Redefined(RidgeExperts):
            @nn.nowrap
            def extract(self, x):
                return super().extract(gain * x)

        return Redefined

    for intact in order:
        assert_scores(score(define(float(intact))), intact=intact)


THIS = sys.modules[__name__]
SILENCING_EDITS = {
    "helper": (EditableExperts, THIS, "helper", jnp.zeros_like),
    "constant": (EditableExperts, THIS, "GAIN", 0.0),
    "array": (EditableExperts, THIS, "GAINS", 0 * GAINS),
    "batch_size": (EditableExperts, THIS, "helper", lambda x: x * (len(x) < 3)),
    "method": (EditableExperts, Editable, "_spectrum", lambda self, x: jnp.fft.rfft(0 * x)),
    "callback": (CallsBack, THIS, "on_host", np.zeros_like),
    "our_code": ("logistic", spectral.SpectralModel, "_spectrum", lambda self, x: jnp.fft.rfft(0 * x)),
}


@in_both_orders
@pytest.mark.parametrize("edit", SILENCING_EDITS)
def test_an_edit_in_place_counts(edit, order, score, monkeypatch):
    model, *change = SILENCING_EDITS[edit]
    for intact in order:
        with monkeypatch.context() as patch:
            if not intact:
                patch.setattr(*change)
            assert_scores(score(model), intact=intact)


@in_both_orders
@pytest.mark.parametrize("edit", ["helper", "method", "callback", "our_code"])
def test_a_classifier_sees_an_edit_in_place(edit, order, windows, monkeypatch):
    model, *change = SILENCING_EDITS[edit]
    for intact in order:
        with monkeypatch.context() as patch:
            if not intact:
                patch.setattr(*change)
            assert_scores(eegjax.EEGClassifier(model, sfreq=128).fit(*windows).score(*windows), intact=intact)


def test_an_edit_that_these_data_do_not_reach_still_gets_new_entries(score, tmp_path, monkeypatch):
    score(EditableExperts)
    before = cached_files(tmp_path)
    monkeypatch.setattr(THIS, "LIMIT", 2e6)
    score(EditableExperts)
    assert len(cached_files(tmp_path) - before) == 12  # One for each trial.


def test_models_with_the_same_features_share_them(score, tmp_path):
    class SameFeatures(Logistic):
        unused: int = 0

    score("logistic"), score("experts")
    before = cached_files(tmp_path)
    score("recipe"), score(SameFeatures, unused=1), score("experts", adapt=True)
    assert cached_files(tmp_path) == before


def test_the_key_is_the_same_in_another_process_and_for_more_classes():
    code = "from eegjax.models import *; from eegjax.models.spectral import feature_identity as key\n"
    code += "print(key(RidgeExperts(5), (4, 3, 128)))"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert printed.stdout.strip() == spectral.feature_identity(RidgeExperts(2), (4, 3, 128))


def test_entries_of_earlier_releases_are_not_served(score, tmp_path):
    score("lda", features="bandpower")
    folder = tmp_path / "cache" / "eegjax_signals"
    name = ("eegjax.models.log_features", "_LogFeatures.extract", 128.0, spectral.BANDS)
    for key in [path.stem for path in folder.iterdir()]:
        parts = [digest(("features", 1, (*name, kind), (128, 128)), key) for kind in ("spectrum", "covariance")]
        for old, width in zip([*parts, digest(parts, parts[0])], (22, 15, 37), strict=True):
            np.save(folder / f"{old}.npy", np.zeros((4, 4 * width), np.float32))
    assert_scores(score("logistic"), intact=True)


def test_repeated_predictions_trace_nothing_and_keep_nothing_alive(windows, monkeypatch):
    classifier = eegjax.EEGClassifier(EditableLogistic, sfreq=128).fit(*windows)
    expected = classifier.predict_proba(windows[0])
    with monkeypatch.context() as patch:
        patch.setattr(THIS, "helper", lambda x: pytest.fail("The features were traced again."))
        np.testing.assert_allclose(classifier.predict_proba(windows[0][:3]), expected[:3], atol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(classifier)).predict_proba(windows[0]), expected)

    model = Logistic(2)
    parts = [weakref.ref(part) for part in model.extractors if spectral.feature_identity(part, (1, 2, 128))]
    del model
    gc.collect(), gc.collect()
    assert [part() for part in parts] == [None, None]


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (EditableExperts, "LIMIT", 2e6),
        (EditableLogistic, "LIMIT", 2e6),
        (CallsBack, "on_host", lambda x: np.clip(x, -200, 200)),
    ],
)
def test_a_work_directory_is_refused_after_an_edit_for_large_inputs(model, name, value, score, tmp_path, monkeypatch):
    assert score(model, workdir=tmp_path / "run") == score(model, workdir=tmp_path / "run")
    monkeypatch.setattr(THIS, name, value)
    with pytest.raises(UserError, match="before the code of"):
        score(model, workdir=tmp_path / "run")


@pytest.mark.parametrize("features", [[], [{"environment": "another", "program": "another"}]], ids=["release", "jax"])
def test_a_work_directory_of_an_earlier_release_or_another_jax_goes_on(features, score, tmp_path, monkeypatch):
    score(EditableExperts, workdir=tmp_path / "run")
    stored = json.loads((path := tmp_path / "run" / "run.json").read_text())
    (probe,) = stored["computation"].values()
    probe[-1:] = [probe[-1] | changes for changes in features]
    path.write_text(json.dumps(stored))
    with monkeypatch.context() as patch, pytest.raises(UserError, match="before the code of"):
        patch.setattr(THIS, "helper", jnp.abs)
        score(EditableExperts, workdir=tmp_path / "run")
    assert_scores(score(EditableExperts, workdir=tmp_path / "run"), intact=True)
