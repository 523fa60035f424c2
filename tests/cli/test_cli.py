import gc
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from eegjax.cli import main
from eegjax.cli.overrides import apply_overrides
from eegjax.config import load_config, resolve
from eegjax.console import show_notes
from eegjax.data.trials import Note
from eegjax.simulation import simulate

ROOT = Path(__file__).parents[2]


def test_train_py_runs_a_folder_in_seeds_format(tmp_path):
    source = simulate("seed", tmp_path / "SEED", subjects=1, sessions=1, trial_seconds=2)
    flags = [f"--config.data.source={source}", "--config.train.epochs=1"]
    command = [sys.executable, "train.py", "--config", "configs/seed_loto.py", "--workdir", tmp_path / "run", *flags]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stdout for word in ("tsception", "chance", "SIMULATED"))
    assert done.stdout.index("The challenge's measures (EEGain, person-dependent)") < done.stdout.index("Accuracy")
    assert "commonest class" not in done.stdout  # It scores 0 under this protocol.
    assert all(line.startswith(("Missing", "The data are SIMULATED")) for line in done.stderr.splitlines())
    summary = json.loads((tmp_path / "run/results.json").read_text())
    assert (len(summary["folds"]), summary["config"]["data"]["window_seconds"]) == (15, 2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--config seed_loto", "bcmi.sjtu.edu.cn"),
        ("--config seed_loto --config.data.source=nowhere", "nowhere"),
        ("--config seed_lotto", "Did you mean 'seed_loto'"),
        ("--config configs/none.py", "no config file"),
        ("--config quickstart --config.train.epoch=3", "Did you mean 'train.epochs'"),
        ("--config quickstart --config.train.epochs=many", "a whole number"),
        ("--config quickstart --config.train.epochs=0", "at least 1"),
        ("--config quickstart --config.train.epochs=None", "cannot be None"),
        ("--config quickstart --config.train.epochs", "needs a value"),
        ("--config quickstart --config.train.learning_rate=nan", "at least 0"),
        ("--config quickstart --epochs=3", "Unknown argument"),
        ("--config quickstart --config.model.name=EEGnet", "Did you mean 'eegnet'"),
        ("--config quickstart --config.model.options.deep=2", "Did you mean 'depth'"),
        ("--config quickstart --config.model.options.depth=two", "depth"),
        ("--config quickstart --config.data.source=somewhere", "would ignore data.source"),
        ("--config quickstart --config.data.subjects=9", "9"),
        ("--config quickstart --config.data.window_seconds=0.1", "at least 27 samples"),
        ("--config quickstart --config.model.name=tsception --config.data.channels=Cz,F3", "mirrored pair"),
        ("--config quickstart --config.data.dataset=eegmat", "one trial per person"),
        ("--config quickstart --config.data.dataset=smile", "needs subject ids"),
        ("--config smile --config.simulation.enabled=1 --config.data.l_freq=1", "holds features"),
        ("--config smile --config.simulation.enabled=1 --config.model.name=eegnet", "takes no mask"),
        ("--config quickstart --config.data.features=deep", "SMILE's features"),
        ("--config quickstart --config.train.learning_rate=0,001", "Write 0.001"),
        ("--config quickstart --config.train.batch_size=8,0", "at least 1"),
        ("--config quickstart --config.train.batch_size=[]", "a list to choose from"),
        ("--config quickstart --config.model.search.depth=2", "a list of values"),
        ("--config quickstart --config.train.batch_size=8,16 --config.protocol.validation_fraction=0", "choose on"),
        ("--config quickstart --config.protocol.vote=most", "mean_logits, majority"),
        ("--config joint_fixed", "Missing corpora: mahnob, dreamer, seed, seed_iv"),
        ("--config joint_fixed --config.data.threshold=3", "different scales"),
        ("--config quickstart --lr=0.1", "replace --config"),
        ("--config quickstart --num-hosts=2", "together"),
        ("--data_name=Seed", "--split_type is needed"),
        ("--data_name=SEEDV --split_type=LOTO", "cannot be 'SEEDV'"),
        ("", "Say what to run"),
    ],
)
def test_a_mistake_ends_with_status_2_and_no_files(flags, message, tmp_path, capsys):
    assert main(["train", "--workdir", str(tmp_path / "run"), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_mistake_in_a_config_file_gives_its_line(tmp_path, capsys):
    text = "import eegjax\ndef get_config():\n    config = eegjax.default_config()\n    config.train.epoch = 3\n"
    (tmp_path / "mine.py").write_text(text)
    assert main(["train", "--config", str(tmp_path / "mine.py")]) == 2
    assert "mine.py, line 4: Unknown config key 'train.epoch'. Did you mean 'train.epochs'?" in capsys.readouterr().err


@pytest.mark.parametrize("subjects", ["1,07", "(1, 07)", "['1','07']"])
def test_overrides_are_parsed_by_their_keys_type(subjects):
    config = load_config("seed_loto")
    flags = ["--config.data.subjects", subjects, "--config.data.l_freq=None", "--config.data.stop_seconds=3"]
    apply_overrides(config, [*flags, "--config.model.options.fast=false", "--config.data.source=2024"])
    config = resolve(config)
    assert config.data.subjects == ("1", "07")
    assert (config.data.l_freq, config.data.stop_seconds, config.data.source) == (None, 3.0, "2024")
    assert config.model.options.to_dict() == {"fast": False}


def test_help_and_import_load_neither_jax_nor_tensorflow():
    code = "import sys, eegjax, eegjax.cli; assert not {'jax', 'mne', 'tensorflow', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_many_like_notes_are_cut_short_and_hide_no_other(capsys):
    copies = [Note("warning", f"These trials have identical samples, which leaks: {number}") for number in range(9)]
    show_notes([*copies, Note("skipped", "Another")])
    assert capsys.readouterr().err.splitlines()[5:] == [
        "And 4 more like these, which a run's report lists.",
        "Skipped (1): Another",
    ]


def interrupt_a_collection(_):
    def callback(*_):
        gc.callbacks.remove(callback)
        signal.raise_signal(signal.SIGINT)

    gc.callbacks.append(callback)
    gc.collect()
    for _ in range(1000):
        time.sleep(0.01)


def interrupt_an_import(_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


@pytest.mark.parametrize("command", [interrupt_a_collection, interrupt_an_import])
def test_ctrl_c_is_never_lost(command, monkeypatch, capsys):
    monkeypatch.setattr("eegjax.cli.datasets_command.run", command)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
    try:
        assert main(["datasets"]) == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    assert capsys.readouterr().err == "Interrupted.\n"
