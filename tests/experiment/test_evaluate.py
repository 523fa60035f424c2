"""`evaluate`, `score`, `from_arrays` and `compare`, without a config."""

import dataclasses
import pickle
import sys

import flax.linen as nn
import mne
import numpy as np
import optax
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegjax
from eegjax.config import with_values
from eegjax.errors import UserError

WEIGHT = 1.0


class Small(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(x.std(2))


def weighted(logits, batch):
    return WEIGHT * optax.softmax_cross_entropy_with_integer_labels(logits, batch.target)


def spread(x):
    return WEIGHT * x.std(2)


PIPELINE = make_pipeline(FunctionTransformer(spread), LogisticRegression())


@pytest.fixture(scope="module")
def config(write_recordings, tmp_path_factory):
    return write_recordings(tmp_path_factory.mktemp("recordings"), "abcdef", effect=14)


@pytest.fixture(scope="module")
def data(config):
    return eegjax.load_data(config)


@pytest.fixture(scope="module")
def lda(data):
    return eegjax.evaluate("lda", data, protocol="loso")


def as_arrays(data, order=slice(None), columns=("subject", "trial")):
    names, metadata = np.array(data.class_names)[data.y], data.metadata[list(columns)].iloc[order]
    return eegjax.from_arrays(data.X[order], names[order], metadata, sfreq=data.sfreq, ch_names=data.ch_names)


def probabilities(results):
    return results.predictions.sort_values(["subject", "trial", "window"]).filter(like="probability").to_numpy()


def test_it_equals_a_run_of_the_config_and_writes_nothing(config, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = {"train.epochs": 2}
    by_name = eegjax.evaluate("syncnet", data, protocol="loso", settings=settings)
    by_class = eegjax.evaluate(eegjax.Network(eegjax.models.SyncNet, epochs=2), data, protocol="loso")
    assert not list(tmp_path.iterdir())
    config = with_values(config, settings | {"model.name": "syncnet"})
    expected = eegjax.train_and_evaluate(config, "run")
    for found in (by_name, by_class):
        pd.testing.assert_frame_equal(found.predictions, expected.predictions, check_dtype=False)
        pd.testing.assert_frame_equal(found.history, expected.history, check_dtype=False)
        assert found.summary["statistics"] == expected.summary["statistics"]
    assert eegjax.compare([pickle.loads(pickle.dumps(by_name)), expected])["difference"].item() == 0


def test_arrays_epochs_and_splitters_give_what_the_loaded_data_and_protocol_do(data, lda):
    interleaved = np.argsort(data.metadata["window"].to_numpy(), kind="stable")
    others = [
        (as_arrays(data, interleaved), LeaveOneGroupOut()),
        (eegjax.from_arrays(data.to_epochs(), data.y), "loso"),
        (pickle.loads(pickle.dumps(data)), data.splits("loso")[::-1]),
    ]
    for given, protocol in others:
        found = eegjax.evaluate("lda", given, protocol=protocol)
        np.testing.assert_allclose(probabilities(found), probabilities(lda), atol=1e-3)
        assert (found.summary["design"], found.summary["statistics"]) == (
            lda.summary["design"],
            lda.summary["statistics"],
        )
    assert eegjax.compare([found, lda])["difference"].item() == 0


@pytest.mark.parametrize("protocol", ["loto", "trial_kfold", "subject_kfold"])
def test_explicit_folds_get_the_design_of_the_protocol_that_made_them(protocol, data):
    named, given = (eegjax.evaluate("majority", data, protocol=each) for each in (protocol, data.splits(protocol)))
    assert given.summary["design"] == named.summary["design"]


def test_folds_that_are_repeated_are_no_further_evidence(data, lda):
    found = eegjax.evaluate("lda", data, protocol=data.splits("loso") * 2).summary
    assert len(found["folds"]) == 12
    assert found["statistics"]["interval"] == pytest.approx(lda.summary["statistics"]["interval"])


def test_folds_that_pool_people_share_their_training(data):
    found = eegjax.evaluate("majority", data, protocol=GroupKFold(3), groups="trial").summary
    assert (found["design"]["held_out"], found["statistics"]["corrected_for_shared_training"]) == ("trial", True)


def test_a_shuffled_split_of_windows_is_caught(data):
    shuffled = KFold(4, shuffle=True, random_state=0)
    with pytest.raises(UserError, match="windows of the same trials"):
        eegjax.evaluate(PIPELINE, data, protocol=shuffled)
    splits = list(shuffled.split(data.X))
    with pytest.raises(UserError, match="windows of the same trials"):
        eegjax.score(data, splits, [data.y[test] for _, test in splits])
    # Without trial ids, the runs of one class give the trials away.
    found = eegjax.evaluate("lda", as_arrays(data, columns=["subject"]), protocol=shuffled).summary
    assert found["statistics"]["balanced_accuracy"] > 0.8
    assert (found["statistics"]["confounded"], found["statistics"]["above_chance"]) == (True, False)


def test_a_trait_needs_folds_that_hold_people_out(data):
    trait = eegjax.from_arrays(data.X, data.metadata["subject"] < "d", data.metadata[["subject", "trial"]], sfreq=128)
    with pytest.raises(UserError, match="belongs to the person"):
        eegjax.evaluate("majority", trait, protocol=GroupKFold(3), groups="trial")
    people = eegjax.from_arrays(data.X, data.metadata["subject"], data.metadata[["subject", "trial"]], sfreq=128)
    assert eegjax.evaluate("majority", people, protocol="trial_kfold").summary["design"]["identification"]


def test_changed_windows_and_labels_are_the_ones_that_count(config, data, lda):
    swapped = dataclasses.replace(data, y=np.where(data.metadata["subject"] == "a", 1 - data.y, data.y))
    assert eegjax.evaluate("lda", swapped, protocol="loso").per_subject["accuracy"].iloc[0] < 0.3
    aligned = eegjax.load_data(with_values(config, {"data.align": True}))
    aligned.X[:] = np.random.default_rng(0).standard_normal(data.X.shape)
    noise = eegjax.evaluate("lda", aligned, protocol="loso").summary
    assert (lda.summary["statistics"]["above_chance"], noise["statistics"]["above_chance"]) == (True, False)
    assert noise["transductive"]


def test_score_takes_logits_probabilities_and_classes_in_any_order(data, tmp_path, write_report, monkeypatch):
    monkeypatch.setattr("eegjax.experiment.run.report_run", write_report)
    generator = np.random.default_rng(0)
    splits = [(train, generator.permutation(test)) for train, test in data.splits("loso")]
    fits = [
        (LogisticRegression().fit(spread(data.X[train]), data.y[train]), spread(data.X[test])) for train, test in splits
    ]
    expected = eegjax.evaluate(PIPELINE, data, protocol="loso")

    class Tensor(np.ndarray):
        detach = cpu = np.ndarray.view

    kinds = {
        "probabilities": lambda fit, x: fit.predict_proba(x),
        "logits": lambda fit, x: (fit.predict_log_proba(x) + 3).view(Tensor),
        "margins": lambda fit, x: fit.decision_function(x)[:, None],
        "second": lambda fit, x: fit.predict_proba(x)[:, 1],
        "classes": lambda fit, x: fit.predict(x),
        "names": lambda fit, x: np.array(data.class_names)[fit.predict(x)],
    }
    by_hand = [
        balanced_accuracy_score(data.y[test], fit.predict(x)) for (fit, x), (_, test) in zip(fits, splits, strict=True)
    ]
    for name, predict in kinds.items():
        found = eegjax.score(data, splits, [predict(*pair) for pair in fits])
        assert found.summary["statistics"]["balanced_accuracy"] == pytest.approx(np.mean(by_hand))
        if name not in ("classes", "names"):
            np.testing.assert_allclose(probabilities(found), probabilities(expected), atol=1e-5)
    found = eegjax.score(data, splits, [kinds["classes"](*pair) for pair in fits], workdir=tmp_path, name="<torch>")
    assert "made elsewhere" in repr(found)
    assert "&lt;torch&gt;" in (tmp_path / "report.html").read_text()
    with pytest.raises(UserError, match="predictions changed"):
        eegjax.score(data, splits, [data.y[test] for _, test in splits], workdir=tmp_path)
    table = eegjax.compare([found, expected, expected])
    assert table["second"].tolist() == [f"FunctionTransformer+LogisticRegression {number}" for number in (1, 2, 2)]
    assert eegjax.compare({"one": found, "other": expected})["first"].item() == "one"


@pytest.mark.parametrize(
    ("predict", "message"),
    [
        (lambda y: y[1:], "has 16 test windows"),
        (lambda y: np.eye(3)[y], r"shape \(16, 3\)"),
        (lambda y: np.full((16, 2), np.nan), "NaN"),
        (lambda y: np.full(16, np.nan), "NaN"),
        (lambda y: y + 1, "not clear which of the classes"),
        (lambda y: np.array(["sleep"] * 16), "Unknown predicted class"),
    ],
)
def test_predictions_that_cannot_be_read_are_refused(predict, message, data):
    with pytest.raises(UserError, match=message):
        eegjax.score(data, "loso", [predict(data.y[test]) for _, test in data.splits("loso")])


def test_classes_that_are_numbered_from_one_are_read_as_such_or_refused(data):
    data = eegjax.from_arrays(data.X, data.y + 1, data.metadata, sfreq=128)
    tests = [test for _, test in data.splits("loso")]
    assert eegjax.score(data, "loso", [data.y[test] + 1 for test in tests]).per_subject["accuracy"].min() == 1
    with pytest.raises(UserError, match="not clear"):
        eegjax.score(data, "loso", [np.ones(len(test), int) for test in tests])


def rates(late):
    return optax.sgd(optax.piecewise_constant_schedule(0.1, {late: 0.5}))


@pytest.mark.parametrize("same_environment", [True, False])
def test_an_edited_method_never_gets_an_old_result(same_environment, data, tmp_path, monkeypatch, capsys):
    def run(folder="run", **changes):
        arguments = {"loss": weighted, "optimizer": rates(9), "epochs": 2, "metrics": {"m": weighted}} | changes
        return eegjax.evaluate(eegjax.Network(Small, **arguments), data, protocol="loso", workdir=tmp_path / folder)

    first = run()
    if not same_environment:
        monkeypatch.setattr("eegjax.methods.network.rehearsal.environment_digest", lambda *_: "another")
    run()
    assert "nothing is trained" in capsys.readouterr().err
    edits = [{"optimizer": rates(10)}, {"loss": None}, {"epochs": 3}, {"patience": 1}, {"metrics": {"m": lambda *_: 0}}]
    for changes in edits:
        with pytest.raises(UserError, match="of Small changed"):
            run(**changes)
    monkeypatch.setattr(sys.modules[__name__], "WEIGHT", 2.0)
    with pytest.raises(UserError, match="of Small changed"):
        run()
    assert run("other").history["train_loss"][0] > 1.5 * first.history["train_loss"][0]


def test_the_loss_alone_is_traced(data, tmp_path, monkeypatch):
    """A traced program sees what no reading of the code can."""
    network = eegjax.Network(Small, loss=lambda *given: weighted(*given) * float(sys.argv[0]), epochs=1)
    monkeypatch.setattr(sys, "argv", ["1"])
    eegjax.evaluate(network, data, protocol="loso", workdir=tmp_path)
    monkeypatch.setattr(sys, "argv", ["2"])
    with pytest.raises(UserError, match="changed"):
        eegjax.evaluate(network, data, protocol="loso", workdir=tmp_path)


def test_the_report_tells_what_the_network_was_trained_with(data, tmp_path, write_report, monkeypatch):
    monkeypatch.setattr("eegjax.experiment.run.report_run", write_report)
    network = eegjax.Network(
        Small, loss=weighted, optimizer=rates(9), metrics={"my_metric": weighted}, patience=1, epochs=4
    )
    results = eegjax.evaluate(network, as_arrays(data), protocol=GroupKFold(3), workdir=tmp_path)
    page = (tmp_path / "report.html").read_text()
    expected = "Small was trained for up to 4 epochs with an optimiser of our own, batches of 32 and a loss of our own."
    assert expected in page
    assert "Adam" not in page
    assert "my metric" in (tmp_path / "figures/learning.svg").read_text()
    tested = results.predictions.query("fold == 1")
    epochs = data.to_epochs()[data.metadata["subject"].isin(tested["subject"]).to_numpy()]
    found = eegjax.load_model(tmp_path, fold=1).predict_proba(epochs)
    np.testing.assert_allclose(found, tested.filter(like="probability"), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"metadata": None}, "one column 'subject'"),
        ({"metadata": {"subject": list("aabb"), "trial_id": [1, 1, 2, 2]}}, "'trial_id', but none called 'trial'"),
        ({"metadata": {"subject": ["a", None, "b", "b"]}}, "Window 1 has no subject"),
        ({"metadata": {"Subject ": list("aabb"), "Trial": [1] * 4}}, "have different classes"),
        ({"y": [0.1, 0.7, 0.2, 0.9]}, "look continuous"),
        ({"y": [0, 1]}, "one value for each"),
        ({"sfreq": None}, "Give sfreq"),
    ],
)
def test_unusable_arrays_are_explained(changes, message):
    arguments = {"X": np.ones((4, 2, 8)), "y": [0, 1, 0, 1], "metadata": {"subject": list("aabb")}, "sfreq": 8}
    with pytest.raises(UserError, match=message):
        eegjax.from_arrays(**arguments | changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"protocol": "lso"}, "Did you mean 'loso'"),
        ({"protocol": 5}, "Give a protocol's name"),
        ({"protocol": [([0, 1, 2, 3], [999])]}, "indices of the 96 windows"),
        ({"protocol": [(range(4, 96), [0, 1])]}, "only part of a trial"),
        ({"protocol": iter([])}, "no folds"),
        ({"protocol": GroupKFold(9)}, "The splitter GroupKFold fails"),
        ({"settings": {"train.epoch": 3}}, "Did you mean 'train.epochs'"),
        ({"settings": {"data.align": True}}, "cannot change data.align"),
        ({"method": Small(2)}, "not an instance"),
        ({"data": mne.create_info(2, 128)}, "load_data or from_arrays"),
    ],
)
def test_wrong_arguments_are_explained(arguments, message, data):
    with pytest.raises(UserError, match=message):
        eegjax.evaluate(**{"method": "lda", "data": data, "protocol": "loso"} | arguments)


@pytest.mark.parametrize("caught", [UserError, AttributeError, KeyError])
def test_a_mistyped_key_gets_a_short_error(caught):
    with pytest.raises(caught, match=r"^Unknown config key 'train.epoch'. Did you mean 'train.epochs'"):
        eegjax.load_config("quickstart").train.epoch = 3


@pytest.mark.parametrize("y", [np.linspace(0, 1, 96), np.arange(96), np.repeat([2.5, 7.25], 48).astype(object)])
def test_continuous_numbers_are_no_classes(y, data, config):
    with pytest.raises(UserError, match="look continuous"):
        eegjax.train_cohort(data.X, y, [np.arange(96)], config, sfreq=128)
