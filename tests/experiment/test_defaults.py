"""What the user has given and what is a default: for notes on unused settings, and for stored runs."""

import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.cli.overrides import config_from_flags
from eegjax.config import defaults, load_config, resolve, shipped_configs
from eegjax.errors import UserError
from eegjax.experiment.candidates import method_of, unused_notes
from eegjax.experiment.workdir import default_workdir


@pytest.mark.parametrize("name", shipped_configs())
def test_a_shipped_config_has_no_given_key(name):
    assert defaults.given_keys(resolve(load_config(name))) == []


@pytest.mark.parametrize(
    ("name", "flags", "unused"),
    [
        ("folder_loso", ["train.learning_rate=0.1", "train.epochs=7"], "train.epochs, train.learning_rate"),
        (
            "folder_loso",
            ["augment.noise=0.1", "cohort.width=2", "model.seeds=3"],
            "augment.noise, cohort.width, model.seeds",
        ),
        (
            "folder_loso",
            ["model.dropout_rate=0.1", "protocol.validation_fraction=0.3"],
            "model.dropout_rate, protocol.validation_fraction",
        ),
        ("folder_loso", ["model.name=majority", "model.adapt=True"], "model.adapt"),
        ("folder_loso", ["model.name=eegnet", "model.combine=average"], "model.combine"),
        ("folder_loso", ["model.name=['experts','eegnet']", "train.learning_rate=0.1", "augment.noise=0.1"], None),
        ("folder_loso", ["model.name=lda", "train.balance_classes=True", "cohort.checkpoint_seconds=5"], None),
        ("quickstart", ["model.name=lda"], None),
        ("quickstart", ["model.name=tsception", "model.sizes=own_data", "train.whiten=True"], "model.sizes"),
        ("smile", ["model.sizes=own_data", "train.whiten=True"], "model.sizes, train.whiten"),
        ("folder_loso", ["model.name=dgcnn", "augment.rotate=1"], "augment.rotate"),
    ],
)
def test_settings_that_a_method_cannot_use_are_named(name, flags, unused):
    config = resolve(config_from_flags(name, [f"--config.{flag}" for flag in flags]))
    notes = unused_notes(
        method_of(config), config, defaults.given_keys(config), validated=False, features=name == "smile"
    )
    assert [note.message.partition(": ")[2] for note in notes] == ([f"{unused}."] if unused else [])


def test_the_note_is_in_a_runs_results_and_a_classifier_shows_it(write_recordings, tmp_path, capsys):
    config = write_recordings(tmp_path, "abc")
    config.train.learning_rate = 0.1
    notes = eegjax.train_and_evaluate(config, tmp_path / "run").summary["notes"]
    assert any("experts cannot use them: train.learning_rate." in note["message"] for note in notes)
    x, y = np.random.default_rng(0).standard_normal((6, 2, 128)), np.arange(6) % 2
    for settings, is_named in (({}, False), ({"epochs": 3}, True)):
        capsys.readouterr()
        eegjax.EEGClassifier("lda", sfreq=128, **settings).fit(x, y)
        assert ("cannot use" in capsys.readouterr().err) == is_named


def test_a_run_keeps_its_settings_when_any_default_changes(write_recordings, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    config = write_recordings(tmp_path, "abc")
    config.data.sfreq = 100.0
    workdir = default_workdir("folder_loso", resolve(config))
    finished = eegjax.train_and_evaluate(config, workdir).predictions

    # A later release ships three other defaults. The command still gives one of these keys.
    changes = {"data.h_freq": 30.0, "data.sfreq": 200.0, "train.weight_decay": 0.5}
    later = {name: base | changes for name, base in defaults._shipped_now().items()}
    monkeypatch.setattr(defaults, "_shipped_now", lambda: later)
    config.data.h_freq, config.train.weight_decay = 30.0, 0.5
    assert default_workdir("folder_loso", resolve(config)) == workdir
    for _ in range(2):  # Resuming must not turn the old default into a given value.
        (workdir / "results.json").unlink()
        results = eegjax.train_and_evaluate(config, workdir)
        pd.testing.assert_frame_equal(results.predictions, finished)
        assert results.summary["config"]["data"]["h_freq"] == 45
        assert not any("cannot use" in note["message"] for note in results.summary["notes"])
        assert "data.h_freq stays 45.0" in " ".join(capsys.readouterr().err.split())

    for key, value in {"h_freq": 20.0, "sfreq": 200.0}.items():  # Given now, and given then.
        changed = resolve(config)
        changed.data[key] = value
        assert default_workdir("folder_loso", changed) != workdir
        with pytest.raises(UserError, match=f"data.{key}: "):
            eegjax.train_and_evaluate(changed, workdir)
