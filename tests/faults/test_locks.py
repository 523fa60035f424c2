"""A file system without locks, as some clusters have."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The locks are replaced as on Linux.")

WAYS_IN = """
import sys
from unittest import mock
import eegjax
from eegjax.cli import main
from eegjax.methods.network.training import NetworkMethod

manifest, downloads, root = sys.argv[1:]
keys = [f"--config.data.source={manifest}", "--config.data.window_seconds=0.5", "--config.model.name=eegnet"]
folder = ["--config=folder_loso", *keys]
config = eegjax.load_config("folder_loso")
config.data.update(source=manifest, window_seconds=0.5)
data = eegjax.load_data(config)
with mock.patch.object(NetworkMethod, "fit", side_effect=AssertionError("Training has started.")):
    assert main(["train", *folder, f"--workdir={root}/train"]) == 2
    assert main(["fit", f"{root}/fit", *folder]) == 2
    assert main(["sweep", *folder, "--vary=train.learning_rate=0.1,0.01", f"--workdir={root}/sweep"]) == 2
    assert main(["track", "dependent", f"--source={downloads}", f"--workdir={root}/track"]) == 2
    try:
        eegjax.evaluate("eegnet", data, protocol="loso", workdir=f"{root}/evaluate")
    except eegjax.UserError as error:
        print(error)
eegjax.evaluate("majority", data, protocol="loso", workdir=f"{root}/majority")  # It saves no model.
"""


@pytest.fixture
def no_locks(compiler, tmp_path):
    """The environment of a process that cannot lock files in `tmp_path / "work"` while `tmp_path / "on"` exists."""
    library, source = tmp_path / "no_locks.so", Path(__file__).with_name("no_locks.cc")
    subprocess.run([compiler, "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    (tmp_path / "on").touch()
    values = {"IN": tmp_path / "work", "WHILE": tmp_path / "on", "ERRNO": errno.ENOSYS}
    return {"LD_PRELOAD": str(library)} | {f"NO_LOCKS_{key}": str(value) for key, value in values.items()}


def test_every_way_in_is_refused_before_training(no_locks, manifest, downloads, tmp_path):
    (only_seed := tmp_path / "downloads").mkdir()
    (only_seed / "SEED").symlink_to(downloads / "SEED")
    command = [sys.executable, "-c", WAYS_IN, manifest, only_seed, tmp_path / "work"]
    done = subprocess.run(command, env=os.environ | no_locks, capture_output=True, text=True)
    output = done.stdout + done.stderr
    assert done.returncode == 0, output
    assert output.count("cannot lock files (Function not implemented)") == 5, output
    assert not any(words in output for words in ("disk is full", "Traceback", "UserWarning"))
    assert not [*(tmp_path / "work").rglob("checkpoints"), *(tmp_path / "work").rglob("cohorts")]


def test_a_missing_lock_service_is_named(runs, no_locks, tmp_path):
    process = runs.start(tmp_path / "work", **no_locks | {"NO_LOCKS_ERRNO": str(errno.ENOLCK)})
    assert "cannot lock files (No locks available)" in runs.end(process, 2)


def test_locks_that_fail_later_are_named_and_a_finished_run_needs_none(runs, no_locks, undisturbed, tmp_path):
    (switch := tmp_path / "on").unlink()
    process = runs.start(workdir := tmp_path / "work", **no_locks)
    runs.wait_for(process, workdir)
    switch.touch()
    output = runs.end(process, 2)
    assert "cannot lock files" in output and "disk is full" not in output

    runs.end(runs.start(workdir))
    assert (workdir / "predictions.csv").read_bytes() == undisturbed.read_bytes()
    assert "cannot lock files, so if no run is using it, delete" in runs.end(runs.start(workdir, **no_locks), 2)
    (workdir / ".lock").unlink()
    assert "nothing is trained" in runs.end(runs.start(workdir, **no_locks))
