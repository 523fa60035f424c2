"""The audit, on data in which the classes mean nothing."""

import dataclasses
import itertools
import json

import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.config import assign, resolve
from eegjax.errors import UserError
from eegjax.experiment.loading import open_labelled
from eegjax.experiment.plan import make_plan
from eegjax.methods.store import Store
from eegjax.splits.audit import Audit, Findings, LeakError
from eegjax.trained.storage import read_archive, write_archive

CHANNELS, SAMPLES = 16, 256  # With fewer channels, a small network cannot learn 24 clips by heart.
NETWORK = {"model.name": "shallowconvnet", "model.options": {"filters": 8}, "train.epochs": 2, "train.batch_size": 16}
NETWORK |= {"train.min_epoch_steps": 4, "train.learning_rate": 0.03, "train.balance_classes": True}
NETWORK |= {"model.dropout_rate": 0.0}
SCALINGS = [{}, {"data.scaling": "subject"}, {"data.align": True}]
# So gentle that a fold keeps what its earlier weights know, and a leak in them shows in the score.
FINE_TUNING = NETWORK | {"train.epochs": 1, "train.learning_rate": 0.003}


def write_study(folder, rows, responses=None):
    """Each row has a subject, session, stimulus and label. The signal is noise, at the trial's or the clip's levels."""
    folder.mkdir()
    generator = np.random.default_rng(len(rows))
    table = pd.DataFrame(rows, columns=["subject", "session", "stimulus", "label"])
    table = table.assign(file=[f"{row}.npy" for row in table.index], sfreq=128)
    for file, stimulus in zip(table["file"], table["stimulus"], strict=True):
        levels = responses[stimulus] if responses else np.exp(generator.normal(0, 0.3, CHANNELS))
        np.save(folder / file, generator.normal(0, 20, (CHANNELS, SAMPLES)) * levels[:, None])
    table.to_csv(folder / "trials.csv", index=False)
    return folder / "trials.csv"


def config_of(source, protocol, **keys):
    config = eegjax.load_config("folder_loto")
    config.data.update(source=source, window_seconds=1.0, l_freq=None, h_freq=None, notch_freq=None)
    for key, value in ({"protocol.name": protocol} | keys).items():
        assign(config, key, value)
    return resolve(config)


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    """The manifests by name, and as `start` a network of other people who saw the clips of the study `clips`."""
    folder, generator = tmp_path_factory.mktemp("studies"), np.random.default_rng(0)
    # Each clip changes the channels' levels in a way of its own. Its class is made up.
    responses = {f"clip {number}": np.exp(generator.normal(0, 1, CHANNELS)) for number in range(24)}
    classes = dict(zip(responses, generator.permutation(np.arange(24) % 2), strict=True))

    def viewings(people):
        return [(person, 1, clip, classes[clip]) for person in people for clip in responses]

    sessions = itertools.product(range(24), range(3))
    noise = [
        (f"n{person}", session, "", label)
        for person, session in sessions
        for label in generator.permutation([0, 0, 1, 1])
    ]
    diagnosis = [(f"d{person}", 1, "", person % 2) for person in range(24) for _ in range(2)]
    found = {
        "noise": write_study(folder / "noise", noise),
        "diagnosis": write_study(folder / "diagnosis", diagnosis),
        "clips": write_study(folder / "clips", viewings("ab"), responses),
    }
    others = write_study(folder / "others", viewings("xyz"), responses)
    eegjax.fit_final(config_of(others, "loso", **NETWORK | {"train.epochs": 60}), folder / "start")
    return found | {"start": folder / "start/model.npz"}


def score_of(plan, members):
    """Returns the results, the share of test trials that are right, and the number of independent labels."""
    results, table = Store().fit(plan.method, plan.study, members), plan.study.trials.table
    rows = np.concatenate([member.fold.test for member in members])
    answers = np.concatenate([fitted.test_logits for fitted in results]).reshape(len(rows), -1, 2).mean(1).argmax(1)
    units = table["subject"] if table["subject"][0].startswith("d") else table["stimulus"].replace("", None)
    return results, np.mean(answers == table["label"].to_numpy()[rows]), units[rows].nunique() or len(rows)


def with_other_test_labels(study, fold):
    labels = study.trials.table["label"].to_numpy() ^ np.isin(np.arange(len(study.trials)), fold.test)
    return dataclasses.replace(
        study, trials=dataclasses.replace(study.trials, table=study.trials.table.assign(label=labels))
    )


@pytest.mark.parametrize(
    ("study", "protocol"),
    [
        ("noise", "loto"),
        ("noise", "cross_session"),
        ("noise", "loso"),
        ("clips", "cross_stimulus"),
        ("diagnosis", "loso"),
    ],
)
def test_each_combination_is_refused_or_marked_or_else_blind_to_test_labels_and_at_chance(
    study, protocol, studies, monkeypatch
):
    generator, passed, trials = np.random.default_rng(0), 0, open_labelled(config_of(studies[study], protocol))
    # Reading them again would take longest.
    monkeypatch.setattr("eegjax.experiment.plan.open_labelled", lambda *_, **__: trials)
    # The large study would take minutes, so its networks pretrain less, and leave out only a sample of its trials.
    pretraining = 2 if study == "noise" else 8
    network_folds = 16 if protocol == "loto" else None
    for balance, scaling, adapt, pretrain, start in itertools.product((False, True), SCALINGS, *[(False, True)] * 3):
        keys = scaling | {"protocol.balance": balance, "model.adapt": adapt}
        keys |= FINE_TUNING if pretrain or start else {}
        keys["train.pretrain_epochs"] = pretraining if pretrain else 0
        keys["model.start"] = start_for(studies, scaling) if start else ""
        try:
            plan = make_plan(config_of(studies[study], protocol, **keys))
        except UserError as error:
            assert isinstance(error, LeakError) or "needs people who are in no part of a fold" in str(error), keys
            continue
        # A transductive run may claim an effect, so that mark excuses nothing.
        if plan.study.design.confound or plan.description["unverified"]:
            continue
        chosen = generator.permutation(len(plan.folds))[: network_folds if pretrain or start else None]
        members = [plan.members[index] for index in sorted(chosen)]
        results, accuracy, units = score_of(plan, members)
        assert abs(accuracy - 0.5) < 3 * 0.5 / np.sqrt(units) < 0.4, keys
        index = generator.integers(len(members))
        changed = with_other_test_labels(plan.study, members[index].fold)
        (again,) = Store().fit(plan.method, changed, members[index : index + 1])
        np.testing.assert_allclose(again.test_logits, results[index].test_logits, atol=2e-3, err_msg=str(keys))
        passed += 1
    assert passed >= 6


def start_for(studies, scaling):
    """Returns the start, relabelled as one of this scaling, which a run would otherwise refuse for its units."""
    path = studies["start"].with_name(f"{'-'.join(scaling)}.npz")
    if not path.exists():
        description, entries = read_archive(studies["start"])
        description["config"]["data"] |= {key.removeprefix("data."): value for key, value in scaling.items()}
        write_archive(path, description, entries)
    return path


@pytest.fixture
def unaudited(monkeypatch):
    """Returns a function that makes the plan of a config as if there were no audit."""

    def plan_of(config):
        with monkeypatch.context() as patch:
            patch.setattr(Audit, "judge", lambda audit, *_: Findings(audit._design, False, False))
            return make_plan(config)

    return plan_of


@pytest.mark.parametrize("scaling", SCALINGS[1:])
def test_normalising_a_session_with_its_held_out_trial_lifts_noise_and_is_marked(scaling, studies, tmp_path):
    config = config_of(studies["noise"], "loto", **scaling | {"protocol.balance": False})
    results = eegjax.train_and_evaluate(config, tmp_path)
    assert np.mean(results.predictions["prediction"] == results.predictions["label"]) > 0.55
    assert results.predictions["confounded"].all() and "no evidence of an effect" in " ".join(str(results).split())
    assert not make_plan(config_of(studies["noise"], "loto", **scaling)).description["confounded"]
    with pytest.warns(UserWarning, match="normalised together"):
        eegjax.load_data(config).splits("loto")


@pytest.mark.parametrize("leaning", [True, False])
def test_aligning_real_sessions_whose_classes_lean_lifts_made_up_labels_and_is_marked(leaning, shared, tmp_path):
    """Each recording of rest is cut into three sessions, which only their alignment tells apart."""
    generator, rows = np.random.default_rng(0), []
    for person, session in itertools.product((0, 1, 2, 3, 5, 6, 7, 8), range(3)):
        file, ones = shared / f"data/eegmat/Subject{person:02}_1.edf", (1, 5, 3)[session] if leaning else 3
        labels = generator.permutation(np.arange(6) < ones).astype(int)
        rows += [(file, person, session, label, 54 * session + 9 * trial, 6) for trial, label in enumerate(labels)]
    table = pd.DataFrame(rows, columns=["file", "subject", "session", "label", "onset", "duration"])
    table.to_csv(tmp_path / "trials.csv", index=False)
    config = config_of(tmp_path / "trials.csv", "loto", **{"data.align": True, "data.h_freq": 45.0})
    summary = eegjax.train_and_evaluate(config, tmp_path / "run").summary
    assert (summary["statistics"]["balanced_accuracy"] > 0.6) == summary["confounded"] == leaning
    assert not summary["statistics"]["above_chance"]


def test_a_start_that_saw_the_held_out_clips_lifts_made_up_classes_and_is_refused(studies, unaudited):
    keys = NETWORK | {"model.start": studies["start"], "train.learning_rate": 1e-4}
    plan = unaudited(config := config_of(studies["clips"], "cross_stimulus", **keys))
    assert score_of(plan, plan.members)[1] > 0.7
    with pytest.raises(LeakError, match=r"model\.start has learned from the stimulus"):
        make_plan(config)
    assert make_plan(config_of(studies["clips"], "loto", **keys)).description["confounded"]


def test_a_start_without_a_record_of_stimuli_is_unverified_only_where_they_matter(studies, tmp_path):
    description, entries = read_archive(studies["start"])
    description["seen"]["digests"] = [
        text for text in description["seen"]["digests"] if not text.startswith("stimulus")
    ]
    write_archive(tmp_path / "old.npz", description, entries)
    for study, protocol, expected in [("clips", "cross_stimulus", True), ("noise", "loso", False)]:
        config = config_of(studies[study], protocol, **NETWORK | {"model.start": tmp_path / "old.npz"})
        assert make_plan(config).description["unverified"] == expected


def test_pretraining_on_the_people_dropped_for_balance_is_refused(studies, unaudited):
    plan = unaudited(config := config_of(studies["diagnosis"], "loso", **NETWORK | {"train.pretrain_epochs": 2}))
    labels = plan.study.trials.table["label"].to_numpy()
    for fold, rows in zip(plan.folds, plan.labelled, strict=True):
        assert set(labels[np.setdiff1d(rows, fold.rows)]) == {1 - labels[fold.test[0]]}
    with pytest.raises(LeakError, match="to balance its classes"):
        make_plan(config)


def test_a_run_that_an_earlier_release_finished_with_a_leak_reads_back_with_a_warning(
    studies, tmp_path, monkeypatch, capsys
):
    config = config_of(studies["diagnosis"], "loso", **NETWORK | {"train.pretrain_epochs": 1})
    with monkeypatch.context() as patch:
        patch.setattr(Audit, "objection", lambda *_: None)
        stored = eegjax.train_and_evaluate(config, tmp_path).predictions
    with pytest.raises(LeakError):
        eegjax.train_and_evaluate(config, tmp_path)
    run = json.loads((tmp_path / "run.json").read_text())
    del run["audit_version"], run["defaults"]
    (tmp_path / "run.json").write_text(json.dumps(run))
    pd.testing.assert_frame_equal(eegjax.train_and_evaluate(config, tmp_path).predictions, stored)
    assert "finds a leak" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("study", "protocol", "keys"),
    [
        ("noise", "loto", {}),
        ("diagnosis", "loso", {"seed": 3}),
        ("clips", "trial_kfold", {"protocol.num_folds": 3, "seed": 4}),
    ],
)
def test_the_splits_of_loaded_data_are_the_folds_of_the_run(study, protocol, keys, studies, tmp_path):
    config = config_of(studies[study], protocol, **keys | {"model.name": "majority"})
    eegjax.train_and_evaluate(config, tmp_path)
    data, folds = eegjax.load_data(config), pd.read_csv(tmp_path / "folds.csv", dtype=str)
    ids = ["subject", "session", "trial"]
    for (train, test), (_, sides) in zip(data.splits(protocol), folds.groupby("fold", sort=False), strict=True):
        for windows, listed in ((train, sides.query("side != 'test'")), (test, sides.query("side == 'test'"))):
            assert set(map(tuple, data.metadata[ids].to_numpy()[windows])) == set(map(tuple, listed[ids].to_numpy()))


def test_new_people_on_new_stimuli_refuse_a_start_that_saw_the_stimuli(studies):
    keys = NETWORK | {"model.start": studies["start"]}
    with pytest.raises(LeakError, match=r"model\.start has learned from the stimulus"):
        make_plan(config_of(studies["clips"], "cross_subject_stimulus", **keys))
