"""Augmentation, class weights, the schedule, and adapting to subjects."""

import dataclasses

import jax
import numpy as np
import pytest
from sklearn.metrics import log_loss
from sklearn.utils.class_weight import compute_sample_weight

import eegjax
from eegjax.data.pipeline import Pipeline
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.methods.devices import Placement
from eegjax.methods.method import Member
from eegjax.methods.network.augmentation import Augmentation
from eegjax.methods.network.training import NetworkMethod
from eegjax.models import DenseNetwork
from eegjax.splits import Fold
from tests.fitting import fit

X = np.random.default_rng(0).standard_normal((200, 5, 30), "f")


def augment(x=X, count=200, labels=range(200), sessions=(0,) * 200, **settings):
    given = x, np.eye(200, dtype="f")[list(labels)], count, np.array(sessions)
    return jax.device_get(jax.jit(Augmentation(**settings).apply)(jax.random.key(0), *given))


def test_a_shift_rotates_all_channels_together():
    shifts = [
        shift
        for x, y in zip(X, augment(shift_seconds=0.5, sfreq=4)[0], strict=True)
        for shift in range(-9, 9)
        if (np.roll(x, shift, 1) == y).all()
    ]
    assert (len(shifts), set(shifts)) == (200, {-2, -1, 0, 1, 2})


def test_channel_dropout_and_noise_have_their_sizes():
    dropped = augment(channel_dropout=0.3)[0]
    assert (dropped == 0).all(2).mean() == pytest.approx(0.3, abs=0.04)
    assert ((dropped == 0).all(2) | (dropped == X).all(2)).all()
    assert (augment(noise=0.2)[0] - X).std() == pytest.approx(0.2, rel=0.03)


def test_mixup_mixes_windows_as_it_mixes_targets_and_never_padding():
    x, targets = augment(count=150, mixup=0.4)
    np.testing.assert_allclose(x, np.tensordot(targets, X, 1), atol=1e-5)
    assert not targets[:150, 150:].any()
    assert np.diag(targets).var() == pytest.approx(1 / (4 * (2 * 0.4 + 1)), rel=0.2)  # That of Beta(0.4, 0.4).


def test_a_share_of_the_windows_is_rotated_and_the_others_stay_in_place():
    rotated = augment(rotate=0.3)[0]
    shifts = [next(n for n in range(30) if (np.roll(x, n, 1) == y).all()) for x, y in zip(X, rotated, strict=True)]
    assert np.mean(np.array(shifts) > 0) == pytest.approx(0.3, abs=0.08)


def test_a_blend_keeps_the_size_and_stays_within_a_class_and_a_session():
    # Each window is 1 in a place of its own, so a blend shows its parts. Window 0 is alone in its session.
    labels, sessions = np.arange(200) % 3, np.r_[9, np.arange(1, 200) % 2]
    x, targets = augment(np.eye(200, dtype="f")[:, None], 150, labels, sessions, blend=0.6)
    shares = x[:150, 0]
    window, part = np.nonzero(shares)
    assert ((labels[window] == labels[part]) & (sessions[window] == sessions[part]) & (part < 150)).all()
    np.testing.assert_allclose(np.square(shares).sum(1), 1, atol=1e-6)
    assert np.mean(np.count_nonzero(shares, axis=1) == 2) == pytest.approx(0.6, abs=0.1)
    np.testing.assert_array_equal(targets.argmax(1), labels)


def test_augmentation_does_not_depend_on_how_the_batch_is_split(ragged, members):
    settings = {"epochs": 2, "batch_size": 8, "balance_classes": True, "whiten": True}
    method = NetworkMethod(
        DenseNetwork(2, hidden=(4,)), augmentation=Augmentation(3, 0.2, 0.1, 0.4, 0.5, 0.5), **settings
    )
    whole, split = (
        fit(method, ragged, Windowing(40, 40), members[:1], placement=Placement(devices=jax.devices()[:count]))[0]
        for count in (1, 2)
    )
    np.testing.assert_allclose(split.test_logits, whole.test_logits, atol=1e-5)


def test_the_balanced_loss_is_scikit_learns():
    labels, rows = np.arange(20) % 5 // 4, np.arange(20)
    trials = trials_from_arrays([*X[:20]] * 2, [*labels] * 2, sfreq=128)
    method = NetworkMethod(
        DenseNetwork(2, hidden=(), dropout_rate=0.0), batch_size=8, label_smoothing=0, balance_classes=True
    )
    (fitted,) = fit(
        method,
        trials,
        Windowing(30, 30),
        [Member(Fold("frozen", rows, rows[:0], rows + 20), 0, {"learning_rate": 0.0})],
    )
    expected = log_loss(
        labels, jax.nn.softmax(fitted.test_logits), sample_weight=compute_sample_weight("balanced", labels)
    )
    assert fitted.history["train_loss"][0] == pytest.approx(expected, rel=1e-5)


def test_the_recipe_weights_the_classes_equally():
    """Both classes hold the same windows, one of them three times over, so a model can learn only the prior."""
    windows = np.random.default_rng(0).standard_normal((10, 2, 128))
    x, y, config = np.tile(windows, (4, 1, 1)), np.repeat([0, 0, 0, 1], 10), eegjax.default_config()
    config.protocol.validation_fraction = 0.0
    for name, prior in {"lda": [0.75, 0.25], "recipe": [0.5, 0.5]}.items():
        config.model.name = name
        (model,) = eegjax.train_cohort(x, y, [np.arange(40)], config, sfreq=128)
        np.testing.assert_allclose(model.predict_proba(windows), [prior] * 10, atol=1e-3)


def test_the_schedule_sets_each_epochs_learning_rate(write_recordings, tmp_path):
    """With a half period of one epoch, (1 + cos(pi * (epoch - 1))) / 2 is 1, 0 and 1: the second changes no weight."""
    config = write_recordings(tmp_path, "abc")
    config.model.name = "dense"
    config.train.update(epochs=3, batch_size=8, learning_rate=1e-2, cosine_half_period=1, select_by="loss")
    history = eegjax.train_and_evaluate(config, tmp_path / "run").history
    first, second, third = history.pivot(index="epoch", columns="fold", values="validation_loss").to_numpy()
    np.testing.assert_allclose(second, first, rtol=1e-6, equal_nan=False)
    assert not np.isclose(third, second, rtol=1e-4).any()


@pytest.mark.parametrize("align", [False, True])
def test_each_session_is_standardised_or_whitened_on_its_own(align):
    generator = np.random.default_rng(0)
    mixing = generator.standard_normal((2, 3, 3)).repeat(2, axis=0)
    trials = trials_from_arrays(
        mixing @ generator.standard_normal((4, 3, 400)) * [[[1]], [[3]], [[1]], [[3]]], [0] * 4, sfreq=128
    )
    trials = dataclasses.replace(trials, table=trials.table.assign(session=list("aabb")))
    adapted = Pipeline(align=align, scaling="training" if align else "subject").apply(trials)
    for quiet, loud in np.array([np.cov(read(), bias=True) for read in adapted.readers]).reshape(2, 2, 3, 3):
        mean = (quiet + loud) / 2
        np.testing.assert_allclose(mean if align else np.diag(np.diag(mean)), np.eye(3), atol=0.01)
        assert np.trace(loud) > 5 * np.trace(quiet)


def test_adapting_is_refused_in_identification(write_recordings, tmp_path):
    config = write_recordings(tmp_path, "abc", trials=5)
    config.data.update(target="subject", align=True)
    config.protocol.update(name="trial_kfold", balance=False)
    with pytest.raises(UserError, match="the very ids"):
        eegjax.train_and_evaluate(config, tmp_path)
