import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import eegjax
from eegjax.cli import main
from eegjax.config import with_values
from eegjax.errors import UserError
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.store import Store

RATES = {"train.learning_rate": [0.0, 0.03]}


@pytest.fixture(scope="module")
def config(write_recordings, tmp_path_factory):
    config = write_recordings(tmp_path_factory.mktemp("recordings"), "abcdef", effect=12)
    return with_values(config, {"model.name": "syncnet", "model.sizes": "published", "train.epochs": 3})


@pytest.fixture(scope="module")
def alone(config, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    settings = ({"train.learning_rate": rate, "seed": seed} for rate in (0.0, 0.03) for seed in (4, 7))
    return [
        eegjax.train_and_evaluate(with_values(config, each), folder / str(index)) for index, each in enumerate(settings)
    ]


def test_the_table_is_a_paired_t_test_of_separate_runs_which_trained_as_one_cohort(config, alone, monkeypatch, capsys):
    cohorts, fit = [], NetworkMethod.fit
    monkeypatch.setattr(NetworkMethod, "fit", lambda *given: cohorts.append(len(given[2])) or fit(*given))
    table = eegjax.sweep(config, RATES, seeds=[4, 7])
    assert cohorts == [24]
    assert "Every variant was scored on the test data" in capsys.readouterr().err
    scores = np.array([run.per_subject["balanced_accuracy"] for run in alone]).reshape(2, 2, 6)
    np.testing.assert_allclose(table["score"], scores.mean((1, 2)), atol=1e-6)
    np.testing.assert_allclose(table["seed_sd"], scores.mean(2).std(1, ddof=1), atol=1e-6)
    gains = np.diff(scores.mean(1), axis=0)[0]
    # The variance is doubled, because the folds share training data.
    assert scipy.stats.sem(gains) > 1 / 24  # The floor of the standard error, one trial's weight, does not apply.
    interval = scipy.stats.t.interval(0.95, 5, gains.mean(), np.sqrt(2) * scipy.stats.sem(gains))
    np.testing.assert_allclose(table.loc[1, ["difference_low", "difference_high"]].astype(float), interval, atol=1e-5)


def test_it_resumes_and_leaves_ordinary_runs(config, alone, tmp_path, monkeypatch):
    keep, kept = Store.keep, []

    def keep_and_stop(store, finished, **arguments):
        keep(store, finished, **arguments)
        kept.extend(fitted.name for fitted in finished if arguments)
        if len(kept) == 10:
            kept.append("stop")
            raise KeyboardInterrupt

    monkeypatch.setattr(Store, "keep", keep_and_stop)
    with pytest.raises(KeyboardInterrupt):
        eegjax.sweep(config, RATES, seeds=[4, 7], workdir=tmp_path)
    eegjax.sweep(config, RATES, seeds=[4, 7], workdir=tmp_path)
    assert len([name for name in kept if "(" in name]) == 24
    (folder,) = tmp_path.glob("learning_rate=0.03-*/seed-7")
    found = eegjax.train_and_evaluate(with_values(config, {"train.learning_rate": 0.03, "seed": 7}), folder)
    pd.testing.assert_frame_equal(found.predictions, alone[3].predictions, atol=1e-4)
    x = eegjax.load_data(config).X[:16]
    np.testing.assert_allclose(
        eegjax.load_model(folder, fold=1).predict_proba(x)[:, 1], found.predictions["probability_1"][:16], atol=1e-5
    )
    assert not (tmp_path / "cohorts").exists()
    assert pd.read_csv(tmp_path / "sweep.csv")["note"].str.contains("optimistic").all()


def test_variants_that_diverge_or_test_other_trials_are_marked(config):
    table = eegjax.sweep(
        config, {"train.learning_rate": [0.03, 1e38], "data.subjects": [list("abcdef"), list("abcde")]}
    )
    assert table["marks"].tolist() == ["", "UNPAIRED", "DIVERGED, UNPAIRED", "DIVERGED, UNPAIRED"]
    assert table["difference"].isna().all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"train.rate": [1, 2]}, "Unknown config key"),
        ({"train.epochs": 3}, "Give a list"),
        ({"train.epochs": [3, 3]}, "twice"),
        ({"model.name": ["lda"], **RATES}, "No model of this sweep can use train.learning_rate"),
        ({"model.name": [eegjax.Network("syncnet", epochs=2)], "train.epochs": [1, 2]}, "can use train.epochs"),
        ({"seed": [1, 2]}, "Give them as seeds"),
    ],
)
def test_a_wrong_sweep_is_refused(values, message, config):
    with pytest.raises(UserError, match=message):
        eegjax.sweep(config, values)


def test_the_command_takes_lists_as_values_and_a_config_file_with_any_method(config, tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import eegjax\nfrom sklearn.pipeline import make_pipeline\nfrom sklearn.svm import SVC\n"
        "from sklearn.preprocessing import FunctionTransformer\n"
        "def get_config():\n    config = eegjax.load_config('folder_loso')\n"
        "    config.model.name = make_pipeline(FunctionTransformer(lambda x: x.std(2)), SVC())\n    return config\n"
    )
    flags = [f"--config={tmp_path / 'mine.py'}", f"--config.data.source={config.data.source}", f"--workdir={tmp_path}"]
    for _ in range(2):
        assert main(["sweep", *flags, "--vary", "data.channels=[C3,C4], [P3,P4]"]) == 0
    assert capsys.readouterr().err.count("nothing is trained") == 2
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert table["difference"][1] < -0.3


def test_the_example_runs_on_real_recordings(shared, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/person_adversarial.py"))
    ablation, comparison = example["main"](shared / "data/ssvep_exo", tmp_path, epochs=3)
    assert ablation["seeds"].tolist() == [3, 3]
    assert (ablation["low"] > ablation["chance"]).all()
    assert comparison["second"].tolist() == ["pyRiemann", "experts", "experts"]
    assert (tmp_path / "embeddings.png").stat().st_size > 10_000
