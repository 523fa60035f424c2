"""The training of a user's own data: short epochs, no choice of an epoch, and networks that adapt to each session."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.cli.overrides import config_from_flags
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.experiment.candidates import method_of, validation_fraction
from eegjax.methods.adapted import Adapted
from eegjax.methods.catalog import make_method
from eegjax.methods.method import Member
from eegjax.methods.network.training import NetworkMethod
from eegjax.models import calling
from eegjax.splits import Fold
from tests.fitting import fit, on_devices

WINDOWING, ROWS = Windowing(128, 128), np.arange(24)
FOLD = Fold("fold", ROWS[:16], ROWS[16:20], ROWS[20:])


def people(last_gain=1.0):
    """Six people of four trials. Each has gains of their own, which are larger than the classes' difference."""
    generator = np.random.default_rng(0)
    signals = generator.standard_normal((24, 4, 640)) * np.exp(generator.standard_normal((6, 4, 1))).repeat(4, axis=0)
    signals[1::2, 0] *= 1.6
    signals[20:] *= last_gain
    trials = trials_from_arrays(signals, ROWS % 2, sfreq=128)
    return dataclasses.replace(trials, table=trials.table.assign(subject=(ROWS // 4).astype(str)))


def drawn(network, **settings):
    member = Member(FOLD, 0)
    (method,) = make_method("", {}, module=network, **settings).models()
    return on_devices(method, people(), WINDOWING, [member])[1].draw(member, 1)


@pytest.mark.parametrize(("least", "times"), [(1, {1}), (3, {1}), (5, {2}), (7, {2, 3})])
def test_a_short_epoch_repeats_its_windows_evenly(least, times):
    windows = drawn(eegjax.models.SyncNet(2), batch_size=32, min_epoch_steps=least)
    counts = pd.Series(zip(windows.rows, windows.starts, strict=True)).value_counts()
    assert (len(counts), set(counts), -(-len(windows) // 32)) == (80, times, max(least, 3))


@pytest.mark.parametrize(("least", "most", "size"), [(80, 4, 320), (5, 4, 160), (80, 1, 80), (80, None, 2560)])
def test_an_epoch_repeats_its_windows_only_so_often(least, most, size):
    assert len(drawn(eegjax.models.SyncNet(2), batch_size=32, min_epoch_steps=least, max_repeats=most)) == size


@pytest.mark.parametrize(
    ("flags", "fraction", "half_period"),
    [
        ([], 0, 30),
        (["train.epochs=7"], 0, 7),
        (["train.cosine_half_period=9"], 0, 9),
        (["train.select_by=loss"], 0.2, 30),
        (["train.select_per=trial"], 0.2, 30),
        (["train.learning_rate=[0.1,0.01]"], 0.2, 30),
        (["protocol.validation_fraction=0.3"], 0.3, 30),
    ],
)
def test_own_data_validate_only_when_asked_and_end_their_schedule_with_the_run(flags, fraction, half_period):
    config = config_from_flags("folder_loso", [f"--config.{flag}" for flag in ["model.name=eegnet", *flags]])
    assert validation_fraction(method_of(config), config) == fraction
    assert method_of(config).models()[0].cosine_half_period == half_period


def test_an_adapting_batch_holds_one_session_and_an_epoch_every_window():
    windows = drawn(eegjax.models.EEGNet(2, adapt=True), batch_size=8)
    assert (np.ptp(windows.rows.reshape(-1, 8) // 4, axis=1) == 0).all()
    assert (len(windows), len(set(zip(windows.rows, windows.starts, strict=True)))) == (96, 80)


def test_calibration_gives_the_moments_of_the_windows_in_any_order():
    network, x = (
        eegjax.models.ShallowConvNet(2, filters=3, fast=False),
        np.random.default_rng(0).normal(1, 3, (70, 4, 128)),
    )
    variables = jax.device_get(calling.initialize(network, jax.random.key(0), (4, 128)))
    learned, params = {"variables": variables, "mean": np.zeros(4, "f"), "std": np.ones(4, "f")}, variables["params"]
    patches = np.lib.stride_tricks.sliding_window_view(x, 25, axis=2)
    filtered = patches @ params["temporal"]["weight"][:, 0, 0].T + params["temporal"]["bias"]
    y = np.einsum("bctf,ofc->obt", filtered, params["spatial"]["weight"][..., 0]).reshape(3, -1)
    found, shuffled = (
        Adapted(NetworkMethod(network)).calibrated(learned, windows.astype("f"))["variables"]["batch_stats"]["norm"]
        for windows in (x, x[::-1])
    )
    np.testing.assert_allclose([found["mean"], found["var"]], [y.mean(1), y.var(1)], rtol=3e-3, atol=1e-3)
    jax.tree.map(np.testing.assert_array_equal, found, shuffled)


@pytest.mark.parametrize(
    "network", [eegjax.models.TSMNet(2, subspace=4, adapt=True), eegjax.models.ShallowConvNet(2, filters=8, adapt=True)]
)
def test_an_adapted_network_ignores_a_new_persons_gain_and_learns_nothing_from_the_test(network):
    method, members = Adapted(NetworkMethod(network, epochs=12, batch_size=20, learning_rate=1e-2)), [Member(FOLD, 0)]
    (usual,), (louder,) = (fit(method, people(gain), WINDOWING, members) for gain in (1, 5))
    assert np.mean(usual.test_logits.argmax(1) == (ROWS[20:] % 2).repeat(5)) >= 0.85
    np.testing.assert_allclose(louder.test_logits, usual.test_logits, atol=0.05)
    jax.tree.map(
        np.testing.assert_array_equal, *((fitted.learned, fitted.validation_logits) for fitted in (usual, louder))
    )


def test_a_saved_adapting_network_needs_calibration_and_then_repeats_the_run(write_recordings, tmp_path):
    config = write_recordings(tmp_path, "ab")
    config.model.update(name="eegnet", adapt=True)
    config.train.epochs = 2
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    assert results.predictions["transductive"].all()
    eegjax.load_model(tmp_path / "run", fold=1).save(tmp_path / "model.npz")
    model, files = eegjax.load_model(tmp_path / "model.npz"), [tmp_path / f"{trial}.csv" for trial in (2, 0, 3, 1)]
    with pytest.raises(UserError, match="--calibration"):
        model.predict_file(files[1], sfreq=128)
    found = model.predict_file(files[1], sfreq=128, calibration=files)["probability_1"]
    np.testing.assert_allclose(found, results.predictions["probability_1"][:4], atol=1e-5)
