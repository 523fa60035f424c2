"""How networks are trained on a user's own data: whitening, sizes, and what a start or a loss of one's own changes."""

import dataclasses

import numpy as np
import pytest
import scipy.signal

import eegjax
from eegjax.cli.overrides import config_from_flags
from eegjax.config import resolve, with_values
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.experiment.candidates import method_of
from eegjax.methods.network.training import NetworkMethod
from eegjax.models import DenseNetwork
from eegjax.models.whitening import fit_whitening, whitened
from eegjax.report.methods_section import methods
from tests.fitting import fit

MIXING = np.array([[1, 0.5, 0.3], [0.5, 1, 0.5], [0.3, 0.5, 1]])


def coloured(windows=200):
    """Returns windows whose samples follow each other with a correlation of 0.8, and whose channels are mixed."""
    noise = np.random.default_rng(0).standard_normal((windows, 3, 600))
    return (MIXING @ scipy.signal.lfilter([1], [1, -0.8], noise)[..., 100:]).astype("f")


def test_whitening_undoes_a_known_filter_and_mixing():
    whitening = fit_whitening(x := coloured())
    y = np.asarray(whitened(whitening, x))
    assert whitening["emphasis"] == pytest.approx(0.8, abs=0.02)
    assert np.corrcoef(y[..., 1:].ravel(), y[..., :-1].ravel())[0, 1] == pytest.approx(0, abs=0.02)
    before, after = (np.corrcoef(np.hstack(signal))[0, 1] for signal in (x, y))
    assert before > 0.8 and abs(after) < 0.2  # Shrinkage leaves a little.
    assert y.std() == pytest.approx(1, abs=0.05)


def test_a_few_huge_windows_do_not_decide_the_whitening():
    x, spoiled = coloured(), coloured()
    spoiled[:5, 0] += 1000 * np.sin(np.arange(500) / 20)
    expected, found = fit_whitening(x), fit_whitening(spoiled)
    assert found["emphasis"] == pytest.approx(expected["emphasis"], abs=0.01)
    np.testing.assert_allclose(found["matrix"], expected["matrix"], rtol=0.2, atol=0.1)


def test_the_formula_that_saved_models_depend_on():
    whitening = {"emphasis": np.float32(0.5), "matrix": np.array([[0, 1], [2, 0]], "f")}
    x = np.zeros((1, 2, 4), "f") + np.array([[[4, 4, 4, 4], [0, 0, 0, 64]]], "f")
    # The channels become (0, 0, 0, 64) and (4, 4, 4, 4), of sizes 20 and 5. The root of their geometric mean is 10^0.5.
    np.testing.assert_allclose(whitened(whitening, x)[0], [[0, 0, 0, 4], [4 / 10**0.5] * 4], rtol=1e-4)


@pytest.mark.parametrize(
    "spoil",
    [lambda x: 0 * x, lambda x: x * [[[1], [0], [1]]], lambda x: x - x.mean(1, keepdims=True), lambda x: x[:1, :1, :1]],
    ids=["flat", "one flat channel", "average reference", "one sample"],
)
def test_whitening_stays_small_where_the_signal_lacks_a_direction(spoil):
    whitening = fit_whitening(x := spoil(coloured(20)).astype("f"))
    assert np.abs(whitening["matrix"]).max() < 100 and np.isfinite(whitened(whitening, x)).all()


def test_the_whitening_is_fitted_to_training_trials_alone(ragged, members):
    method, member = NetworkMethod(DenseNetwork(2, hidden=()), batch_size=8, whiten=True), members[0]
    signals = [read() if row in member.fold.train else read().cumsum(1) for row, read in enumerate(ragged.readers)]
    changed = trials_from_arrays(signals, ragged.table["label"].to_numpy(), sfreq=128)
    other = dataclasses.replace(member, fold=dataclasses.replace(member.fold, train=np.arange(2, 10)))
    expected, found, with_changed = (
        fit(method, trials, Windowing(40, 40), [each])[0].learned["whitening"]["matrix"]
        for trials, each in [(ragged, member), (changed, member), (changed, other)]
    )
    np.testing.assert_array_equal(found, expected)
    assert not np.allclose(with_changed, expected)


def model_of(name, *flags):
    return method_of(resolve(config_from_flags(name, [f"--config.{flag}" for flag in flags]))).models()[0]


def test_the_sizes_are_for_own_data_and_give_way_to_options():
    assert model_of("folder_loso", "model.name=syncnet").options == {"filters": 16}
    assert model_of("folder_loso", "model.name=syncnet", "model.options.filters=2").options == {"filters": 2}
    assert model_of("folder_loso", "model.name=eegnet", "model.dropout_rate=0.4").options == {"dropout_rate": 0.4}
    assert model_of("folder_loso", "model.name=lstm", "model.sizes=published").options == {}
    assert model_of("eremus_identity", "model.name=syncnet").options == {}


def test_classes_are_balanced_for_networks_with_our_loss_only():
    own = eegjax.Network(DenseNetwork, loss=lambda logits, batch: logits.sum())
    configs = (with_values(eegjax.load_config("folder_loso"), {"model.name": name}) for name in ("eegnet", "lda", own))
    assert [method_of(config).models()[0].balance_classes for config in configs] == [True, False, False]


def test_a_network_of_the_user_is_whitened_only_on_request():
    class Own(DenseNetwork):
        pass

    def whitens(name, **settings):
        config = with_values(eegjax.load_config("folder_loso"), {"model.name": name} | settings)
        return method_of(config).models()[0].whiten

    assert whitens("dense") and whitens(eegjax.Network(DenseNetwork)) and whitens(Own, **{"train.whiten": True})
    assert not whitens(Own) and not model_of("folder_loso", "model.name=dense", "train.whiten=False").whiten


@pytest.mark.parametrize("flag", ["augment.blend=1.5", "augment.rotate=-0.1"])
def test_a_chance_is_at_most_one(flag):
    with pytest.raises(UserError, match="a chance from 0 to 1"):
        model_of("folder_loso", flag)


@pytest.mark.parametrize("plain", [False, True])
def test_a_start_brings_its_own_sizes_and_scaling_and_a_saved_model_predicts_alike(plain, write_recordings, tmp_path):
    config = with_values(write_recordings(tmp_path, "abc"), {"model.name": "syncnet", "train.epochs": 1})
    settings = {"model.sizes": "published", "train.whiten": False} if plain else {}
    first = eegjax.train_and_evaluate(with_values(config, settings), tmp_path / "first")
    assert ("were whitened" in methods(first.summary)[0]) != plain
    results = eegjax.train_and_evaluate(with_values(config, {"model.start": tmp_path / "first"}), tmp_path / "second")
    eegjax.load_model(tmp_path / "second", fold=1).save(tmp_path / "model.npz")
    model = eegjax.load_model(tmp_path / "model.npz")
    assert len(model.variables["params"]["gabor"]["omega"]) == (1 if plain else 16)
    assert ("whitening" in model.variables) != plain
    found = model.predict_file(tmp_path / "0.csv", sfreq=128)["probability_1"]
    np.testing.assert_allclose(found, results.predictions["probability_1"][:4], atol=1e-4)


def test_a_network_learns_flicker_from_one_real_run(shared):
    config = eegjax.load_config("folder_loto")
    config.data.update(source=shared / "data/ssvep_exo", subjects=("s03",))
    results = eegjax.evaluate("eegnet", eegjax.load_data(config), protocol="cross_session")
    assert results.summary["scores"]["window"]["pooled"]["balanced_accuracy"] > 0.75  # Chance is a third.
