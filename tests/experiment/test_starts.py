"""Networks that start from saved weights, or from the other people."""

import copy

import jax
import numpy as np
import pandas as pd
import pytest
from flax.traverse_util import flatten_dict

import eegjax
from eegjax.config import resolve
from eegjax.errors import UserError
from eegjax.evaluation.verdict import caveats
from eegjax.experiment.plan import make_plan
from eegjax.methods.network.training import NetworkMethod
from eegjax.report.methods_section import methods

PEOPLE = ("ann", "bob", "cy")


def changed(config, **keys):
    config = copy.deepcopy(config)
    for key, value in keys.items():
        section, name = key.split("__")
        config[section][name] = value
    return config


def learned(workdir, fold):
    return eegjax.load_model(workdir, fold=fold)._predictors[0].learned


def plan_of(config, **keys):
    return make_plan(resolve(changed(config, **keys)))


@pytest.fixture(scope="module")
def study(tmp_path_factory, write_recordings):
    """A config of three people, and its finished run, in which each fold leaves one of them out."""
    folder = tmp_path_factory.mktemp("study")
    config = changed(write_recordings(folder, PEOPLE), model__name="shallowconvnet", train__epochs=2)
    config.model.options = {"filters": 4}
    eegjax.train_and_evaluate(config, folder / "loso")
    return config, folder / "loso"


def test_each_fold_starts_from_the_model_that_never_met_its_person(study, tmp_path):
    config, loso = study
    config = changed(config, protocol__name="loto", model__start=loso, model__freeze=["temporal", "spatial"])
    config.train.weight_decay = 0.1
    summary = eegjax.train_and_evaluate(config, tmp_path).summary
    assert not caveats(summary)
    assert "had not learned from the test trials" in methods(summary)[0]
    for person in range(3):
        before, after = (
            weights["variables"]["params"] for weights in (learned(loso, person + 1), learned(tmp_path, 4 * person + 2))
        )
        moved = {name for name in before if not np.array_equal(before[name]["weight"], after[name]["weight"])}
        assert moved == {"norm", "classifier"}
    # A model of this run has seen its own person, and through its start the others.
    eegjax.load_model(tmp_path, fold=1).save(tmp_path / "one.npz")
    with pytest.raises(UserError, match="has learned from subject ann, session 1, trial 2"):
        plan_of(config, model__start=tmp_path / "one.npz")
    assert plan_of(config, model__start=tmp_path / "one.npz", data__subjects=["bob"]).description["unverified"]


def test_a_start_that_has_seen_test_trials_is_refused_however_they_are_named(study, tmp_path):
    config, loso = study
    eegjax.load_model(loso, fold=1).save(start := tmp_path / "without_ann.npz")
    config = changed(config, protocol__name="loto", model__start=start)
    assert not plan_of(config, data__subjects=["ann"]).description["unverified"]
    with pytest.raises(UserError, match="has learned from subject bob"):
        plan_of(config)

    table = pd.read_csv(config.data.source).query("subject == 'bob'").assign(subject="zed")
    for name in table["file"]:
        (tmp_path / name).write_bytes((loso.parent / name).read_bytes())
    table.to_csv(tmp_path / "trials.csv", index=False)
    with pytest.raises(UserError, match="has learned from subject zed"):
        plan_of(config, data__source=tmp_path / "trials.csv")

    for name in table["file"]:  # Other bytes, so only the person's name is left to go by.
        pd.read_csv(tmp_path / name).round(3).to_csv(tmp_path / name, index=False)
    table.assign(subject="bob").to_csv(tmp_path / "trials.csv", index=False)
    assert plan_of(config, data__source=tmp_path / "trials.csv").description["unverified"]


def test_a_start_that_knows_a_held_out_person_from_other_trials_is_refused(study, tmp_path):
    config, loso = study
    table = pd.read_csv(config.data.source)
    table.assign(file=[loso.parent / file for file in table["file"]])[2:4].to_csv(tmp_path / "half.csv", index=False)
    eegjax.fit_final(changed(config, data__source=tmp_path / "half.csv"), tmp_path / "final")
    with pytest.raises(UserError, match="learned from the person of subject ann, session 1, trial 1"):
        plan_of(config, model__start=tmp_path / "final")


def test_pytorch_weights_are_started_from_and_marked(study, tmp_path):
    config, loso = study
    variables = learned(loso, 1)["variables"]
    names = {"temporal": "firstLayer.0", "spatial": "firstLayer.1", "norm": "firstLayer.2", "classifier": "lastLayer"}
    state = {
        f"{names[layer]}.{'running_' * (kind == 'batch_stats')}{leaf}": array
        for (kind, layer, leaf), array in flatten_dict(variables).items()
    }
    np.savez(tmp_path / "torch.npz", **state)
    config = changed(config, model__start=tmp_path / "torch.npz", train__learning_rate=0.0)
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    jax.tree.map(np.testing.assert_allclose, learned(tmp_path / "run", 3)["variables"]["params"], variables["params"])
    assert caveats(results.summary)[0].startswith("UNVERIFIED")
    assert results.predictions["unverified"].all()
    assert "UNVERIFIED" in repr(eegjax.load_model(tmp_path / "run"))

    np.savez(tmp_path / "torch.npz", **state | {"lastLayer.bias": np.ones(2)})
    with pytest.raises(UserError, match="started from other weights"):
        eegjax.train_and_evaluate(config, tmp_path / "run")


def test_other_classes_get_a_new_classifier(study, write_recordings, tmp_path):
    config, loso = study
    other = write_recordings(tmp_path, ["dee", "eve"], ("a", "b", "c"), trials=3)
    for path in tmp_path.glob("?.csv"):
        (2 * pd.read_csv(path)).to_csv(path, index=False)
    config = changed(config, data__source=other.data.source, model__start=loso, train__learning_rate=0.0)
    summary = eegjax.train_and_evaluate(config, tmp_path / "run").summary
    assert not summary["unverified"]
    assert any("classifier starts from random" in note["message"] for note in summary["notes"])
    before, after = (learned(folder, 1)["variables"]["params"] for folder in (loso, tmp_path / "run"))
    np.testing.assert_allclose(after["spatial"]["weight"], before["spatial"]["weight"], rtol=1e-6)
    assert len(after["classifier"]["weight"]) == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model__start": "nowhere"}, "There is no nowhere"),
        ({"model__name": "lda", "model__options": {}}, "model.start is for networks"),
        ({"model__name": "eegnet", "model__options": {}}, "with the model shallowconvnet, and this run has eegnet"),
        ({"model__options": {"filters": 5}}, "other layers or sizes"),
        ({"data__channels": ["C4", "C3", "P3", "P4"]}, "C3,C4,P3,P4, and this run has C4,C3,P3,P4. Set data.channels"),
        ({"data__window_seconds": 2.0}, "Set data.window_seconds"),
        ({"data__scaling": "trial"}, "Set data.scaling"),
        ({"model__freeze": ["spacial"]}, "spatial"),
        ({"model__start": "", "model__freeze": ["spatial"]}, "would keep random weights"),
        ({"model__start": "", "train__pretrain_epochs": 1}, "people who are in no part of a fold"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(study, keys, message):
    with pytest.raises(UserError, match=message):
        plan_of(study[0], **{"model__start": study[1]} | keys)


def test_pretraining_is_one_model_of_the_others_for_each_person(study, tmp_path, monkeypatch):
    config, cohorts, fit = study[0], [], NetworkMethod.fit
    monkeypatch.setattr(NetworkMethod, "fit", lambda *arguments: cohorts.append(arguments[2]) or fit(*arguments))
    config = changed(config, protocol__name="loto", train__pretrain_epochs=2, model__freeze=["spatial"])
    results = eegjax.train_and_evaluate(config, tmp_path)
    assert [member.fold.train.tolist() for member in cohorts[0]] == [
        [*range(4, 12)],
        [0, 1, 2, 3, 8, 9, 10, 11],
        [*range(8)],
    ]
    weights = [learned(tmp_path, fold)["variables"]["params"]["spatial"]["weight"] for fold in (1, 4, 5)]
    assert np.array_equal(weights[0], weights[1])
    assert not np.array_equal(weights[0], weights[2])
    sides = pd.read_csv(tmp_path / "folds.csv").query("fold == 1").groupby("side")["subject"].unique().map(list)
    assert sides.to_dict() == {"pretraining": ["bob", "cy"], "train": ["ann"], "test": ["ann"]}
    assert results.summary["statistics"]["corrected_for_shared_training"]

    for path in (tmp_path / "results.json", tmp_path / "predictions.csv"):
        path.unlink()
    pd.testing.assert_frame_equal(eegjax.train_and_evaluate(config, tmp_path).predictions, results.predictions)


def test_pretraining_leaves_out_the_held_out_stimulus_and_names_the_confound_otherwise(study, tmp_path):
    config, loso = study
    table = pd.read_csv(config.data.source).assign(stimulus=[f"film {number}" for number in range(4)] * 3)
    table.assign(file=[loso.parent / file for file in table["file"]]).to_csv(tmp_path / "films.csv", index=False)
    config = changed(config, data__source=tmp_path / "films.csv", protocol__name="loto")
    assert not plan_of(config).study.design.confound
    assert plan_of(config, train__pretrain_epochs=1).study.design.confound == "stimulus"
    plan = plan_of(config, train__pretrain_epochs=1, protocol__name="cross_stimulus")
    others = np.setdiff1d(plan.labelled[0], plan.folds[0].labelled)
    assert (plan.folds[0].test.tolist(), others.tolist()) == ([0], [5, 6, 7, 9, 10, 11])
