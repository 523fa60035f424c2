import dataclasses
import json
import pickle

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
import pytest
from mne.decoding import Vectorizer
from sklearn.base import clone, is_regressor
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegjax
from eegjax import UserError
from eegjax.cli.main import main
from eegjax.config import with_values
from eegjax.experiment import run
from eegjax.methods.store import Store
from eegjax.models.registry import NETWORKS, is_shipped

CHANNELS, PEOPLE, TRIALS = ("C3", "C4", "P3", "P4"), 6, 10
QUICK = {"train.epochs": 6, "train.min_epoch_steps": 10, "protocol.name": "subject_kfold", "protocol.num_folds": 2}


class Power(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(4 * (x.std(2) - 1))


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    """The rating, from 200 to 1000, is the amplitude of 10 Hz on C3."""
    folder, generator = tmp_path_factory.mktemp("rated"), np.random.default_rng(0)
    people, felt = np.arange(PEOPLE).repeat(TRIALS), generator.integers(1, 6, PEOPLE * TRIALS)
    for number, amplitude in enumerate(felt):
        signal = generator.normal(0, 10, (256, 4))
        signal[:, 0] += 6 * amplitude * np.sin(2 * np.pi * 10 / 128 * np.arange(256))
        pd.DataFrame(signal, columns=CHANNELS).to_csv(folder / f"{number}.csv", index=False)
    table = {"file": [f"{number}.csv" for number in range(len(felt))], "subject": people, "sfreq": 128}
    table |= {"stress": 200 * felt, "valence": felt - 3, "arousal": generator.normal(size=len(felt)).round(3)}
    pd.DataFrame(table | {"age": 20 + 7 * people, "mood": "calm"}).to_csv(folder / "trials.csv", index=False)
    return folder / "trials.csv"


def config_of(manifest, values=()):
    data = {"data.source": manifest, "data.target": "stress", "data.task": "regression", "data.window_seconds": 1.0}
    return with_values(eegjax.load_config("folder_loso"), data | dict(values))


def edited(manifest, **columns):
    pd.read_csv(manifest).assign(**columns).to_csv(path := manifest.with_name("edited.csv"), index=False)
    return path


@pytest.fixture(scope="module")
def data(manifest):
    return eegjax.load_data(config_of(manifest))


def error_of(results):
    return results.scores.loc[("window", "model", "pooled"), "mean_absolute_error"]


def test_a_run_predicts_in_the_ratings_units_and_reports(manifest, tmp_path, write_report, monkeypatch):
    monkeypatch.setattr(run, "report_run", write_report)
    results = eegjax.train_and_evaluate(config_of(manifest), tmp_path)
    table = results.predictions
    assert list(table)[-2:] == ["label", "prediction"]
    assert (table["label"].dtype, set(table["label"])) == (float, {200, 400, 600, 800, 1000})
    assert error_of(results) == pytest.approx(mean_absolute_error(table["label"], table["prediction"]), rel=1e-5)
    assert error_of(results) < 100
    each = table.groupby("subject").apply(lambda rows: rows["label"].corr(rows["prediction"]))
    np.testing.assert_allclose(results.per_subject["pearson"], each, atol=1e-5)
    assert results.summary["statistics"]["correlation"] == pytest.approx(each.mean())
    assert results.summary["statistics"]["above_chance"]
    means = [table["label"][table["subject"] != subject].mean() for subject in table["subject"]]
    assert results.scores.loc[("window", "mean", "pooled"), "r2"] == pytest.approx(
        r2_score(table["label"], means), abs=1e-5
    )
    trials = table.groupby(["subject", "trial"])[["label", "prediction"]].mean()
    assert results.scores.loc[("trial", "model", "pooled"), "r2"] == pytest.approx(r2_score(*trials.to_numpy().T))
    assert "Minus the mean of each person" in (tmp_path / "figures" / "predictions.svg").read_text()
    text = (tmp_path / "report.html").read_text().partition("<h1>")[2].partition("Config")[0].replace('class="', "")
    assert "class" not in text + repr(results)


def test_an_estimator_gives_what_scikit_learn_does_and_can_be_scored_and_compared(data):
    ridge = make_pipeline(FunctionTransformer(np.std, kw_args={"axis": 2}), Ridge())
    expected = cross_val_predict(ridge, data.X, data.y, groups=data.metadata["subject"], cv=LeaveOneGroupOut())
    ours = eegjax.evaluate(ridge, data, protocol="loso")
    np.testing.assert_allclose(ours.predictions["prediction"], expected, rtol=1e-4)
    theirs = eegjax.score(data, "loso", [expected[test] for _, test in data.splits("loso")])
    pairs = eegjax.compare([ours, theirs, eegjax.evaluate("majority", data, protocol="loso")])
    assert pairs["difference"].tolist() == pytest.approx(
        [0, *[ours.summary["statistics"]["correlation"]] * 2], abs=1e-5
    )
    assert pairs["p_value"][1] < 0.01


def test_a_linear_model_is_scikit_learns_ridge(data):
    options = {"inverse_regularization": 0.01}
    ours = eegjax.EEGRegressor("bandpower", sfreq=128, options=options, validation_fraction=0).fit(data.X, data.y)
    for count in (len(data.y), 12):  # With fewer windows than features, the other form is solved.
        ours = clone(ours).fit(data.X[:count], data.y[:count])
        features = ours.model_.embed(data.X)
        expected = Ridge(alpha=100).fit(features[:count], data.y[:count]).predict(features)
        np.testing.assert_allclose(ours.predict(data.X), expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["tangent", "svm", "lda", "recipe"])
def test_the_linear_models_find_the_rating(data, name):
    results = eegjax.evaluate(name, data, protocol="subject_kfold", settings={"protocol.num_folds": 2})
    assert results.summary["statistics"]["correlation"] > 0.6


@pytest.mark.parametrize("name", [name for name, kind in NETWORKS.items() if is_shipped(kind) and kind.has_epochs])
def test_every_network_has_one_output_for_a_number(name):
    module, x = NETWORKS[name](num_classes=1), jax.ShapeDtypeStruct((2, 8, 512), np.float32)
    outputs, _ = jax.eval_shape(lambda x: module.init_with_output(jax.random.key(0), x, train=False), x)
    assert outputs.shape == (2, 1)


@pytest.mark.parametrize("values", [{}, {"model.name": Power, **QUICK}], ids=["default", "network"])
def test_the_unit_changes_nothing_and_test_ratings_reach_no_model(manifest, values):
    def predictions(**columns):
        config = config_of(
            edited(manifest, **columns), values | {"protocol.name": "fixed", "protocol.test_subjects": ("0",)}
        )
        return eegjax.evaluate(config.model.name, eegjax.load_data(config), protocol="fixed").predictions["prediction"]

    usual, stress = predictions(), pd.read_csv(manifest)["stress"]
    np.testing.assert_allclose((predictions(stress=stress / 1000 - 1) + 1) * 1000, usual, rtol=1e-3)
    np.testing.assert_array_equal(predictions(stress=np.where(stress.index < TRIALS, -50 * stress, stress)), usual)


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"model.adapt": True},
        {"model.name": "bandpower", "model.search": {"inverse_regularization": (1e-5, 1.0)}},
        {"model.name": "eegnet", "model.seeds": 2, "train.select_by": "pearson", "train.select_per": "trial"},
        {"model.name": "eegnet", "model.adapt": True, "augment.mixup": 0.2},
    ],
    ids=["default", "adapted", "search", "network", "adapted network"],
)
def test_a_saved_model_repeats_the_runs_predictions(manifest, data, tmp_path, values):
    settings = QUICK | {"train.epochs": 15} if values.get("model.name") == "eegnet" else {}
    results = eegjax.train_and_evaluate(config_of(manifest, settings | values), tmp_path / "run")
    assert error_of(results) < 200  # The training mean is off by 250.
    eegjax.load_model(tmp_path / "run", fold=1).save(tmp_path / "model.npz")
    model, x = pickle.loads(pickle.dumps(eegjax.load_model(tmp_path / "model.npz"))), data.X[: 2 * TRIALS]
    model = model.calibrate(x) if "model.adapt" in values else model
    expected = results.predictions.query("subject == '0'")["prediction"]
    np.testing.assert_allclose(model.predict(x), expected, rtol=1e-3)
    model.export(tmp_path / "model.jax")
    np.testing.assert_allclose(
        jax.export.deserialize((tmp_path / "model.jax").read_bytes()).call(x), expected, rtol=1e-3
    )
    with pytest.raises(UserError, match="no probabilities"):
        model.predict_proba(x)


def test_the_command_predicts_a_file(manifest, tmp_path, capsys):
    eegjax.fit_final(config_of(manifest), tmp_path)
    output = tmp_path / "new.csv"
    assert main(["predict", str(tmp_path), str(manifest.with_name("0.csv")), "--sfreq=128", f"--output={output}"]) == 0
    table = pd.read_csv(output)
    assert list(table) == ["window", "onset", "prediction"]
    np.testing.assert_allclose(table["prediction"], pd.read_csv(manifest)["stress"][0], atol=150)
    assert "2 windows: mean" in capsys.readouterr().err


def test_the_default_stays_within_the_training_ratings_until_it_is_fine_tuned(data):
    model = eegjax.EEGRegressor("experts", sfreq=128).fit(data.X, data.y).model_
    strong = data.X[:4] + 300 * np.sin(2 * np.pi * 10 / 128 * np.arange(128)) * np.eye(4)[0, :, None]
    assert model.predict(strong).tolist() == [1000] * 4
    tuned = model.fine_tune(data.X[:20], data.y[:20] + 5000)
    assert mean_absolute_error(data.y[20:] + 5000, tuned.predict(data.X[20:])) < 150


def test_a_network_keeps_its_scale_when_fine_tuned_and_takes_a_new_one_as_a_start(manifest, data, tmp_path):
    model = eegjax.fit_final(config_of(manifest, QUICK | {"model.name": Power}), tmp_path / "first")
    np.testing.assert_allclose(model.variables["scaling"]["target_scale"], [data.y.mean(), data.y.std()], rtol=1e-6)
    same = model.fine_tune(data.X[:2], [1, 2], learning_rate=0, epochs=1)
    np.testing.assert_array_equal(same.predict(data.X), model.predict(data.X))
    values = {
        "model.name": Power,
        "model.start": tmp_path / "first",
        "data.target": "valence",
        "train.learning_rate": 0,
    }
    started = eegjax.fit_final(config_of(manifest, QUICK | values), tmp_path / "second")
    np.testing.assert_allclose(started.predict(data.X), model.predict(data.X) / 200 - 3, atol=1e-4)


def test_a_loss_gets_standard_scores_and_a_metric_the_ratings_units(data):
    def loss(logits, batch):
        return (logits[:, 0] - batch.target) ** 2

    def error(logits, batch):
        return -np.abs(logits[:, 0] - batch.target)

    settings = {key: QUICK[key] for key in QUICK if key != "protocol.name"} | {"train.learning_rate": 0.05}
    ours, theirs = (
        eegjax.evaluate(
            eegjax.Network(Power, loss=own, metrics={"error": error}), data, protocol="loso", settings=settings
        )
        for own in (None, loss)
    )
    np.testing.assert_allclose(ours.predictions["prediction"], theirs.predictions["prediction"], rtol=1e-4)
    last = ours.history.query("epoch == 6")
    assert last["validation_loss"].max() < 0.3
    assert 20 < -last["validation_error"].mean() < 150
    with pytest.raises(UserError, match=r"every output with every window's target.*logits\[:, 0\]"):
        eegjax.evaluate(
            eegjax.Network(Power, loss=lambda y, batch: ((y - batch.target[None]) ** 2).mean()), data, protocol="loso"
        )


def test_an_interrupted_run_resumes_to_the_same_numbers(manifest, tmp_path, monkeypatch):
    config = config_of(manifest, QUICK | {"model.name": Power, "cohort.checkpoint_seconds": 0.0})
    whole, save = eegjax.train_and_evaluate(config, tmp_path / "whole"), Store.save_epoch

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "save_epoch", save_and_stop)
        eegjax.train_and_evaluate(config, tmp_path / "parts")
    pd.testing.assert_frame_equal(eegjax.train_and_evaluate(config, tmp_path / "parts").predictions, whole.predictions)


def test_a_sweep_and_a_permutation_test_use_the_correlation(manifest, data):
    table = eegjax.sweep(config_of(manifest), {"model.name": ["majority", "experts"]}, seeds=2)
    statistics = eegjax.evaluate("experts", data, protocol="loto", settings={"protocol.permutations": 19}).summary[
        "statistics"
    ]
    assert table["score"].tolist() == pytest.approx([0, 0.95], abs=0.05)
    assert (table["chance"].tolist(), table.attrs["score"]) == ([0, 0], "Correlation")
    assert statistics["permutation_test"]["p_value"] == 0.05
    assert abs(np.mean(statistics["permutation_test"]["scores"])) < 0.15


@pytest.mark.parametrize("balance", [False, True])
def test_the_training_mean_is_never_claimed_when_a_trial_is_left_out(data, balance):
    results = eegjax.evaluate("majority", data, protocol="loto", settings={"protocol.balance": balance})
    assert -1 - 1e-6 < results.summary["statistics"]["correlation"] <= (1e-6 if balance else -1 + 1e-6)
    assert ("moves its training mean the other way" in " ".join(repr(results).split())) or balance


def test_the_audit_refuses_to_adapt_an_age_away_and_marks_aligned_sessions(manifest, tmp_path):
    with pytest.raises(UserError, match="difference between the ratings"):
        eegjax.train_and_evaluate(config_of(manifest, {"data.target": "age", "model.adapt": True}), tmp_path)
    values = {"data.align": True, "protocol.name": "loto", "protocol.balance": False}
    assert eegjax.train_and_evaluate(config_of(manifest, values), tmp_path).summary["confounded"]


def test_hidden_test_ratings_are_predicted(manifest, tmp_path, write_report, monkeypatch):
    monkeypatch.setattr(run, "report_run", write_report)
    stress = pd.read_csv(manifest)["stress"]
    hidden = edited(manifest, split=np.where(stress.index < TRIALS, "test", "train"), stress=stress[TRIALS:])
    results = eegjax.train_and_evaluate(config_of(hidden, {"protocol.name": "fixed"}), tmp_path)
    assert results.predictions["label"].isna().all()
    assert mean_absolute_error(stress[:TRIALS].repeat(2), results.predictions["prediction"]) < 120
    assert "VALIDATION" in (tmp_path / "report.html").read_text()


def test_the_metadata_carry_the_raw_ratings_and_quadrants_divide_two(manifest):
    values, given = {"data.task": None, "data.target": "quadrant", "data.threshold": 0.0}, pd.read_csv(manifest)
    data = eegjax.load_data(config_of(manifest, values))
    columns = ["stress", "valence", "arousal", "age"]
    np.testing.assert_array_equal(data.metadata[columns][::2], given[columns])
    expected = [f"{'LH'[row.valence > 0]}V{'LH'[row.arousal > 0]}A" for row in given.itertuples()]
    assert np.array(data.class_names)[data.y[::2]].tolist() == expected
    own = eegjax.load_data(config_of(edited(manifest, quadrant=["a", "b"] * 30), values | {"data.threshold": None}))
    assert own.class_names == ("a", "b")


def test_a_corpus_gives_its_ratings_as_numbers_or_quadrants():
    values = {"simulation.enabled": True, "simulation.trial_seconds": 4.2, "data.target": "arousal"}
    config = with_values(eegjax.load_config("dreamer_loto"), values)
    numbers = eegjax.load_data(with_values(config, {"data.task": "regression"}))
    np.testing.assert_array_equal(numbers.y, numbers.metadata["arousal"])
    np.testing.assert_array_equal(eegjax.load_data(config).y, numbers.y > 3)
    quadrants = eegjax.load_data(with_values(config, {"data.target": "quadrant"}))
    np.testing.assert_array_equal(quadrants.y, 2 * (numbers.metadata["valence"] > 3) + (numbers.y > 3))
    results = eegjax.evaluate("lda", numbers, protocol="trial_kfold")
    assert "Correlation per window" in repr(results)
    assert numbers.to_epochs().metadata["label"].tolist() == numbers.y.tolist()


def test_missing_ratings_are_left_out_and_counted(manifest, data):
    cells = ["", "n/a", "NaN", "\N{MINUS SIGN}1", "2,5", *range(55)]
    loaded = eegjax.load_data(config_of(edited(manifest, stress=cells)))
    assert loaded.y[:6:2].tolist() == [-1, 2.5, 0]
    y = np.where(np.arange(len(data.y)) < 4, np.nan, data.y)
    given = eegjax.from_arrays(data.X, y, data.metadata, sfreq=128, task="regression")
    for windows, count, what in ((loaded, 3, "Trials"), (given, 4, "Windows")):
        notes = eegjax.evaluate("majority", windows, protocol="loso").summary["notes"]
        assert {"kind": "skipped", "message": f"{what} with no rating were left out.", "count": count} in notes


@pytest.mark.parametrize(
    ("values", "columns", "message"),
    [
        ({"data.task": None, "data.target": "arousal"}, {}, "data.task='regression'.*data.threshold"),
        ({"data.target": "mood"}, {}, "needs numbers, but the mood in row 2 .* is 'calm'"),
        ({}, {"stress": 3}, "All trials have the rating 3"),
        ({}, {"stress": ""}, "No trial has a value"),
        ({}, {"stress": ["1e999", *range(59)]}, "needs numbers"),
        ({}, {"stress": ["1,000", *range(59)]}, "decimal point"),
        ({"data.target": "subject"}, {}, "gives classes"),
        ({"data.target": "quadrant"}, {}, "gives classes"),
        ({"data.threshold": 500.0}, {}, "Unset one"),
        ({"data.task": "numbers"}, {}, "classification, regression"),
        ({"data.target": "age", "protocol.name": "loto"}, {}, "Hold whole people out"),
        ({"data.task": None, "train.select_by": "pearson"}, {}, "select_by for this task"),
        ({"data.dataset": "joint"}, {}, "different scales"),
    ],
)
def test_mistakes_are_refused(manifest, tmp_path, values, columns, message):
    with pytest.raises(UserError, match=message):
        eegjax.train_and_evaluate(config_of(edited(manifest, **columns), values), tmp_path)


def test_a_challenges_track_refuses_numbers(manifest, tmp_path):
    with pytest.raises(UserError, match="tracks are classification"):
        run.run_track(config_of(manifest), "dependent", tmp_path, overwrite=False)


def test_settings_of_classes_get_a_note(data):
    settings = {"train.epochs": 1, "train.label_smoothing": 0.2, "train.balance_classes": True}
    notes = eegjax.evaluate(Power, data, protocol="loso", settings=settings).summary["notes"]
    assert any("train.balance_classes, train.label_smoothing" in note["message"] for note in notes)


def test_numbers_stay_classes_if_planned_or_asked_for_or_stored_that_way(manifest, tmp_path):
    planned = edited(manifest, stress=np.tile(8 + 0.2 * np.arange(30), 2))
    assert len(eegjax.load_data(config_of(planned, {"data.task": None})).class_names) == 30
    values = {"data.target": "arousal", "model.name": "majority"}
    ratings = edited(manifest, arousal=[*range(30), *range(29), 0])
    first = eegjax.train_and_evaluate(config_of(ratings, values | {"data.task": "classification"}), tmp_path)
    stored = json.loads((tmp_path / "run.json").read_text())
    del stored["config"]["data"]["task"], stored["defaults"]  # As the releases wrote it.
    (tmp_path / "run.json").write_text(json.dumps(stored))
    assert (
        eegjax.train_and_evaluate(config_of(ratings, values | {"data.task": None}), tmp_path).summary == first.summary
    )


def test_arrays_are_checked(data):
    for y, message in ((["a"] * len(data.y), "finite numbers"), (np.arange(len(data.y)), "different ratings")):
        with pytest.raises(UserError, match=message):
            eegjax.from_arrays(data.X, y, data.metadata, sfreq=128, task="regression")
    with pytest.raises(UserError, match="task='regression'"):
        eegjax.from_arrays(data.X, data.y + 0.5, data.metadata, sfreq=128)
    with pytest.raises(UserError, match="lacks 1 of"):
        eegjax.EEGRegressor("experts", sfreq=128).fit(data.X, [np.nan, *data.y[1:]])
    halved = eegjax.evaluate(
        make_pipeline(Vectorizer(), Ridge()), dataclasses.replace(data, y=data.y / 2), protocol="loso"
    )
    assert halved.predictions["label"].max() == 500


def test_the_regressor_works_in_scikit_learn_and_as_a_cohort(data):
    regressor, groups = eegjax.EEGRegressor("experts", sfreq=128), data.metadata["subject"]
    assert is_regressor(regressor)
    folds = eegjax.cross_validate(regressor, data.X, data.y, cv=LeaveOneGroupOut(), groups=groups)
    train, test = slice(2 * TRIALS, None), slice(2 * TRIALS)
    alone = pickle.loads(pickle.dumps(clone(regressor).fit(data.X[train], data.y[train], groups[train])))
    assert folds["test_score"][0] == pytest.approx(r2_score(data.y[test], alone.predict(data.X[test])), abs=1e-4)
    assert folds["test_score"].mean() > 0.8
