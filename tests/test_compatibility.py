"""What a release has offered or stored keeps working. Add to `tests/released`; never change what is there."""

import argparse
import dataclasses
import inspect
import json
import pickle
import pickletools
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.metrics import log_loss

import eegjax
from eegjax.cli import main
from eegjax.cli.main import build_parser
from eegjax.config import flatten, shipped_configs
from eegjax.models.registry import NETWORKS
from eegjax.splits import PROTOCOLS
from tests.released.format_3 import kinds

RELEASED = Path(__file__).parent / "released"
WORKDIRS = sorted(RELEASED.glob("format_*"))
BEFORE_CONTROLS_AND_WHITENING = [RELEASED / "format_1", RELEASED / "format_2"]
CLASSIFIERS = sorted(RELEASED.glob("format_*/classifiers/*.pickle"))


def describe(name, value):
    """Yields a line for a public name, and for each of its arguments and members."""
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
        return
    if isinstance(value, type) and value.__module__.startswith("eegjax.models"):
        fields = [field for field in dataclasses.fields(value) if field.name not in ("parent", "name", "precomputed")]
        in_order = (field.name for field in fields if not field.kw_only)
        yield from (f"{name}({index}: {field})" for index, field in enumerate(in_order))
        yield from (f"{name}({field.name})" for field in fields if field.kw_only)
    elif inspect.isfunction(value) or value is eegjax.EEGClassifier or value is eegjax.EEGRegressor:
        for index, parameter in enumerate(inspect.signature(value).parameters.values()):
            place = "" if parameter.kind == parameter.KEYWORD_ONLY else f"{index}: "
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"{name}({place}{parameter.name}{default})"
    if isinstance(value, type) and not value.__module__.startswith("eegjax.models"):
        ours = [base for base in reversed(value.__mro__) if base.__module__.startswith("eegjax")]
        members = {name: member for base in ours for name, member in vars(base).items()}
        for member in {*members, *getattr(value, "__annotations__", ())}:
            if not member.startswith(("_", "set_")):
                yield from describe(f"{name}.{member}", members.get(member))


def surface():
    (commands,) = (
        action.choices for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)
    )
    return {
        *describe("eegjax", eegjax),
        *describe("eegjax.cli.main", main),
        *(f"key {key}={value!r}" for key, value in flatten(eegjax.default_config()).items()),
        *(
            f"flag {name} {flag}"
            for name, parser in commands.items()
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        ),
        *(
            f"{kind} {name}"
            for kind, names in {"config": shipped_configs(), "model": NETWORKS, "protocol": PROTOCOLS}.items()
            for name in names
        ),
    }


def test_the_public_surface_is_the_pinned_one():
    pinned, present = set((RELEASED / "surface.txt").read_text().splitlines()), surface()
    assert sorted(pinned - present) == [], "These were released, and must stay."
    assert sorted(present - pinned) == [], "Add these to surface.txt, if they are meant to be public for good."


@pytest.mark.parametrize("released", WORKDIRS, ids=lambda path: path.name)
def test_a_released_work_directory_opens_whole(released, tmp_path):
    folder = shutil.copytree(released, tmp_path / "copy")
    results, model = eegjax.load_results(folder / "run"), eegjax.load_model(folder / "run", fold=1)
    expected = results.predictions.query("subject == 'a' and trial == '1'").filter(like="probability")
    np.testing.assert_allclose(
        model.predict_file(folder / "a0.npy", sfreq=128).filter(like="probability"), expected, atol=1e-4
    )
    final = eegjax.load_model(folder / "run").predict_file(folder / "a0.npy", sfreq=128)
    np.testing.assert_allclose(final["probability_1"], json.loads((folder / "final.json").read_text()), atol=1e-4)
    assert (len(results.history), len(results.scores), len(results.per_subject)) == (4, 18, 2)
    assert main(["report", str(folder / "run")]) == 0
    assert eegjax.compare([results, results])["p_value"].tolist() == [1]


@pytest.mark.parametrize("released", BEFORE_CONTROLS_AND_WHITENING, ids=lambda path: path.name)
def test_a_released_run_keeps_its_verdict_with_a_notice_until_it_is_judged_again(released, tmp_path):
    folder = shutil.copytree(released, tmp_path / "copy")
    stored, config = json.loads((folder / "run/results.json").read_text()), eegjax.load_config(folder / "config.py")
    results = eegjax.train_and_evaluate(config, folder / "run")
    assert results.summary["statistics"] == stored["statistics"]
    assert "An earlier release judged this, without" in " ".join(repr(results).split())
    (folder / "run/results.json").unlink()
    again = eegjax.train_and_evaluate(config, folder / "run")
    assert "controls" in again.summary["statistics"] and "earlier release" not in repr(again)


@pytest.mark.parametrize("released", WORKDIRS, ids=lambda path: path.name)
def test_a_released_run_resumes(released, tmp_path):
    folder = shutil.copytree(released, tmp_path / "copy")
    config = eegjax.load_config(folder / "config.py")
    results = eegjax.train_and_evaluate(config, folder / "interrupted")
    kept, found = results.summary["config"], results.predictions.filter(like="probability")
    expected = ("published", False) if released in BEFORE_CONTROLS_AND_WHITENING else ("own_data", None)
    assert (config.model.sizes, kept["model"]["sizes"], kept["train"]["whiten"]) == ("own_data", *expected)
    np.testing.assert_allclose(
        found, eegjax.load_results(folder / "run").predictions.filter(like="probability"), atol=1e-3
    )


@pytest.mark.parametrize("finished", [True, False])
def test_the_same_command_goes_on_with_the_default_model_of_its_release(finished, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(RELEASED / "format_1", tmp_path / "copy"))
    (workdir,) = Path("default").rename("runs").iterdir()
    expected = eegjax.load_results(workdir).predictions.filter(like="probability")
    if not finished:
        (workdir / "results.json").unlink()
        (workdir / "predictions.csv").unlink()
        shutil.rmtree(min((workdir / "checkpoints").iterdir()))
    flags = ["--config.data.source=trials.csv", "--config.data.window_seconds=0.5"]
    assert main(["train", "--config=folder_loso", *flags]) == 0
    assert "model.name stays 'recipe'" in capsys.readouterr().err
    assert list(Path("runs").iterdir()) == [workdir]
    np.testing.assert_allclose(eegjax.load_results(workdir).predictions.filter(like="probability"), expected, atol=1e-4)
    predicted = eegjax.load_model(workdir, fold=1).predict_file("a0.npy", sfreq=128).filter(like="probability")
    np.testing.assert_allclose(predicted, expected[: len(predicted)], atol=1e-4)


def test_a_released_adapted_run_stays_marked_and_needs_its_calibration():
    folder = RELEASED / "format_2"
    results, model = eegjax.load_results(folder / "adapted"), eegjax.load_model(folder / "adapted", fold=1)
    assert results.summary["transductive"]
    found = model.predict_file(folder / "a0.npy", sfreq=128, calibration=sorted(folder.glob("a?.npy")))
    np.testing.assert_allclose(found["probability_1"], results.predictions["probability_1"][:2], atol=1e-4)
    with pytest.raises(eegjax.UserError, match="calibration"):
        model.predict_file(folder / "a0.npy", sfreq=128)


@pytest.fixture(params=["own", "estimator", "numbers", "body"])
def other_kind(request, tmp_path, monkeypatch):
    """The name of a released work directory, in a copy of its folder."""
    monkeypatch.chdir(shutil.copytree(RELEASED / "format_3", tmp_path / "copy"))
    return request.param


def test_a_released_run_of_another_kind_opens_and_its_model_predicts_the_same(other_kind):
    stored, data = eegjax.load_results(other_kind), eegjax.load_data(kinds.configs()[other_kind])
    assert main(["report", other_kind]) == 0
    if other_kind == "estimator" and metadata.version("scikit-learn") != "1.9.1":
        pytest.skip("Only the version of scikit-learn that wrote a pickle promises to read it.")
    model, x = eegjax.load_model(other_kind, fold=1, allow_pickle=True), data.X[data.splits("loso")[0][1]]
    found = model.predict(x) if other_kind == "numbers" else model.predict_proba(x)[:, 1]
    column = "prediction" if other_kind == "numbers" else "probability_1"
    np.testing.assert_allclose(found, stored.predictions.query("fold == 1")[column], atol=1e-3)


def test_the_command_of_a_released_run_of_another_kind_reads_it_back(other_kind):
    if other_kind in ("own", "estimator") and sys.version_info[:2] != (3, 11):
        pytest.skip("Under another Python and its libraries, a user's own code counts as edited.")
    stored = eegjax.load_results(other_kind).summary
    again = eegjax.train_and_evaluate(kinds.configs()[other_kind], other_kind).summary
    assert (again["statistics"], again["seconds"]) == (stored["statistics"], stored["seconds"])


def test_released_windows_and_a_regressor_unpickle():
    data, regressor, expected = pickle.loads((RELEASED / "format_3/regression.pickle").read_bytes())
    np.testing.assert_allclose(regressor.predict(data.X), expected, atol=1e-3)
    assert [len(test) for _, test in data.splits("loso")] == [8, 8]


def test_the_released_classifiers_are_found():
    assert {path.stem for path in CLASSIFIERS} >= {"eegnet", "tsception", "recipe", "tsmnet", "atcnet", "experts"}


@pytest.mark.parametrize("path", CLASSIFIERS, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
def test_a_released_classifier_unpickles_predicts_and_trains_further(path, tmp_path):
    classifier = pickle.loads(path.read_bytes())
    with np.load(path.with_name("arrays.npz")) as arrays:
        x, y, expected = arrays["X"], arrays["y"], arrays[path.stem]
    np.testing.assert_allclose(classifier.predict_proba(x), expected, atol=1e-4)
    np.testing.assert_array_equal(classifier.predict(x), np.unique(y)[expected.argmax(1)])
    assert classifier.n_features_in_ == x.shape[1]
    assert clone(classifier).get_params() == classifier.get_params()
    assert clone(classifier).plain == (path.parents[1] in BEFORE_CONTROLS_AND_WHITENING)
    assert not eegjax.EEGClassifier().plain

    classifier.model_.save(tmp_path / "model.npz")
    np.testing.assert_allclose(eegjax.load_model(tmp_path / "model.npz").predict_proba(x), expected, atol=1e-4)
    tuned = classifier.model_.fine_tune(x, y, epochs=10, learning_rate=1e-3)
    assert log_loss(y, tuned.predict_proba(x)) < log_loss(y, expected)
    tuned.save(tmp_path / "tuned.npz")
    np.testing.assert_array_equal(eegjax.load_model(tmp_path / "tuned.npz").predict_proba(x), tuned.predict_proba(x))


def test_a_new_pickle_names_only_public_classes():
    classifier = pickle.loads((RELEASED / "format_1/classifiers/recipe.pickle").read_bytes())
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(classifier)) if isinstance(text, str)}
    assert {text for text in texts if text.startswith(("eegjax", "flax", "jax"))} == {"eegjax", "eegjax.classifier"}


def test_no_two_modules_share_a_name():
    root = RELEASED.parents[1]
    paths = [path for package in ("eegjax", "datasets_tfds") for path in (root / package).rglob("*.py")]
    modules = {path.parent if path.stem == "__init__" else path.with_suffix("") for path in paths}
    # A model's fast forms, and the experts' method, are named after the model's module.
    models = root / "eegjax/models"
    modules -= {
        root / "eegjax/methods/experts",
        *(models / "fast" / name for name in NETWORKS if models / name in modules),
    }
    names = [module.name for module in modules]
    assert sorted(name for name in set(names) if names.count(name) > 1) == []


def test_importing_changes_no_global_state():
    code = """
import logging, os, jax, numpy
state = lambda: (dict(jax.config.values), dict(os.environ), logging.root.handlers[:], numpy.geterr())
before = state()
import eegjax
[getattr(eegjax, name) for name in eegjax.__all__]
assert state() == before
jax.config.update("jax_num_cpu_devices", 3)  # It would be refused had a back end started.
"""
    subprocess.run([sys.executable, "-c", code], check=True)
