"""What a run tells its user before it has finished."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import accuracy_score, balanced_accuracy_score

import eegjax
from eegjax.cli import main
from eegjax.cli.overrides import config_from_flags
from eegjax.config import resolve
from eegjax.experiment.plan import make_plan
from eegjax.experiment.shortening import ways_to_shorten
from eegjax.experiment.workdir import locked
from eegjax.methods.linear import Linear

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def config(write_recordings, tmp_path):
    config = write_recordings(tmp_path / "data", "abc", trials=6, effect=5.0)
    config.protocol.name, config.model.name = "loto", "lda"
    return config


@pytest.fixture
def interrupt(monkeypatch):
    """Returns a function that runs a config until so many of its models have finished."""

    def run(config, workdir, count, *, change=lambda fitted: fitted, **options):
        fit = Linear.fit

        def fit_some(*arguments):
            for _, fitted in zip(range(count), fit(*arguments), strict=False):
                yield change(fitted)
            raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Linear, "fit", fit_some)
            eegjax.train_and_evaluate(config, workdir, **options)

    return run


def report(workdir, capsys, status=0):
    capsys.readouterr()
    assert main(["report", str(workdir)]) == status
    printed = capsys.readouterr()
    return " ".join((printed.err if status else printed.out).split())


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_only_whole_people_are_scored_without_a_verdict_the_data_or_a_trace(config, interrupt, tmp_path, capsys):
    config.protocol.permutations = 1
    interrupt(config, workdir := tmp_path / "run", 6 + 6 + 3)
    (tmp_path / "data").rename(tmp_path / "away")
    with locked(workdir):
        before, text = contents(workdir), report(workdir, capsys)
        assert contents(workdir) == before
    assert text.startswith("PROVISIONAL: the run is unfinished, and these are the scores of 2 of 3 people and 12 of 18")
    assert not any(word in text for word in ("chance", "interval", "p =", "p <", "carries over"))
    with pytest.raises(eegjax.UserError, match="no finished run"):
        eegjax.load_results(workdir)
    assert main(["compare", str(workdir), str(workdir)]) == 2

    (tmp_path / "away").rename(tmp_path / "data")
    final = eegjax.train_and_evaluate(config, workdir).predictions.query("subject != 'c'")
    cells = ""
    for score in (accuracy_score, balanced_accuracy_score):
        each = [score(rows["label"], rows["prediction"]) for _, rows in final.groupby("subject")]
        cells += f" {np.mean(each):.3f} ({np.std(each, ddof=1):.3f})"
    assert f"windows by person{cells}" in text
    assert not (workdir / "provisional").exists()


def test_overwriting_forgets_the_people_so_far(config, interrupt, tmp_path, capsys):
    interrupt(config, workdir := tmp_path / "run", 7)
    assert "1 of 3 people and 6 of 18 folds" in report(workdir, capsys)
    interrupt(config, workdir, 5, overwrite=True)
    assert "has no scores yet, with 0 of 3 people" in report(workdir, capsys, 2)


def test_people_whose_models_diverged_are_in_no_score(config, interrupt, tmp_path, capsys):
    def diverge(fitted):
        fitted.test_logits[:] *= np.nan if "subject a" in fitted.name else 1
        return fitted

    interrupt(config, tmp_path / "first", 6, change=diverge)
    assert "Every model so far diverged" in report(tmp_path / "first", capsys, 2)
    interrupt(config, tmp_path / "second", 12, change=diverge)
    assert "The models of 6 of these folds diverged" in report(tmp_path / "second", capsys)


def test_classes_that_are_still_untested_are_named(config, interrupt, tmp_path, capsys):
    table = pd.read_csv(config.data.source)
    people = table.index // 3
    table.assign(subject=people, label=np.where(people < 3, "ill", "well")).to_csv(config.data.source, index=False)
    config.protocol.name = "loso"
    interrupt(config, tmp_path / "run", 2)
    assert "No trial of these classes has been tested yet: well." in report(tmp_path / "run", capsys)


def test_the_marks_are_kept(interrupt, tmp_path, capsys):
    flags = ["simulation.enabled=True", "simulation.trial_seconds=4", "model.name=lda", "protocol.name=loso"]
    interrupt(config_from_flags("seed_loto", [f"--config.{flag}" for flag in [*flags, "data.align=True"]]), tmp_path, 1)
    text = report(tmp_path, capsys)
    assert "SIMULATED" in text and "TRANSDUCTIVE" in text


def test_hidden_labels_give_no_scores(config, interrupt, tmp_path, capsys):
    table = pd.read_csv(config.data.source)
    tested = table["subject"] == "c"
    table = table.assign(split=np.where(tested, "test", "train"), label=table["label"].mask(tested))
    table.to_csv(config.data.source, index=False)
    config.protocol.name = "fixed"
    interrupt(config, tmp_path / "run", 1)
    assert "its test labels are hidden" in report(tmp_path / "run", capsys, 2)


def test_a_final_model_has_no_scores(config, tmp_path, capsys):
    eegjax.fit_final(config, tmp_path / "run")
    assert "tests nobody" in report(tmp_path / "run", capsys, 2)


@pytest.mark.parametrize("released", ["format_1", "format_2"])
def test_a_released_unfinished_run_is_asked_to_resume(released, tmp_path, capsys):
    workdir = shutil.copytree(RELEASED / released / "interrupted", tmp_path / "run")
    assert "an earlier release began it. If the run has stopped, repeat its command" in report(workdir, capsys, 2)


def flags_in(text):
    return [line.split()[0] for line in text.splitlines() if line.startswith("  --config.")]


def test_each_way_to_shorten_is_a_flag_that_works(write_recordings, tmp_path, monkeypatch):
    monkeypatch.setenv("EEGJAX_KERNELS", "0")
    source = write_recordings(tmp_path, "abcde", trials=6).data.source
    given = f"data.source={source} model.name=tsception train.epochs=500 protocol.permutations=1 model.seeds=2"
    given = [f"--config.{flag}" for flag in shlex.split(given)]

    def text_for(*flags):
        return ways_to_shorten(make_plan(resolve(config_from_flags("folder_loto", [*given, *flags]))), Path("here"))

    text = text_for()
    expected = "train.patience=40 train.epochs=100 model.name=eegnet model.name=experts model.seeds=1"
    expected += " protocol.permutations=0 protocol.name=trial_kfold data.subjects=a,b,c,e"
    assert flags_in(text) == [f"--config.{flag}" for flag in expected.split()]
    assert "needs a compiler" in text and "eegjax report here" in text and "seed_loto_quick" not in text
    for flag in flags_in(text):
        assert flag not in flags_in(text_for(flag))
    without_epochs = text_for("--config.model.name=lda")
    assert "--config.train" not in without_epochs and "compiler" not in without_epochs and "GPU" not in without_epochs


def test_evaluate_is_told_its_own_arguments(config):
    config.model.name, config.train.epochs, config.protocol.num_folds = "tsception", 100, 3
    plan = make_plan(resolve(config))
    plan.description["name"] = "mine"
    text = ways_to_shorten(plan)
    assert "settings={'train.epochs': 20}" in text and "protocol='trial_kfold'" in text and "--config" not in text
