"""A small run in real processes, and its result when nothing goes wrong."""

import contextlib
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

# A shell's background jobs ignore Ctrl-C, and pass that on to their children.
LAUNCH = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("eegjax", run_name="__main__")
"""
PATIENCE_SECONDS = 300
KEYS = {
    "data.dataset": "folder",
    "data.window_seconds": 0.5,
    "protocol.name": "loso",
    "model.name": "eegnet",
    "train.epochs": 8,
    "train.batch_size": 8,
    "cohort.checkpoint_seconds": 0,
}


class Runs:
    def __init__(self, manifest, stack):
        self._manifest, self._stack = manifest, stack

    def start(self, workdir, *flags, devices=2, **environment):
        keys = [f"--config.{key}={value}" for key, value in (KEYS | {"data.source": self._manifest}).items()]
        process = subprocess.Popen(
            [sys.executable, "-c", LAUNCH, "train", "--config=seed_loto", f"--workdir={workdir}", *keys, *flags],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)} | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def end(self, process, status=0):
        """Returns the output of a process that ends with this status; None stands for any failure."""
        output = process.communicate(timeout=PATIENCE_SECONDS)[0]
        assert process.returncode != 0 if status is None else process.returncode == status, output
        return output

    def wait_for(self, process, workdir, pattern="epoch-*[0-9a-f]"):
        """Returns once a checkpoint folder appears that was not there before."""
        folder, deadline = workdir / "checkpoints", time.monotonic() + PATIENCE_SECONDS
        before = set(folder.glob(pattern))
        while not set(folder.glob(pattern)) - before:
            assert process.poll() is None, process.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.002)


@pytest.fixture(scope="session")
def manifest(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("recordings"), np.random.default_rng(0)
    rows = [(f"{subject}{trial}.npy", subject, trial % 2, 128) for subject in "abc" for trial in range(4)]
    for name, _, label, _ in rows:
        np.save(folder / name, generator.normal(0, [[20 + 9 * label], [20]], (2, generator.integers(200, 500))))
    pd.DataFrame(rows, columns=["file", "subject", "label", "sfreq"]).to_csv(folder / "trials.csv", index=False)
    return folder / "trials.csv"


@pytest.fixture
def runs(manifest):
    with contextlib.ExitStack() as stack:
        yield Runs(manifest, stack)


@pytest.fixture(scope="session")
def undisturbed(manifest, tmp_path_factory):
    """The `predictions.csv` of a run that wrote no checkpoint between epochs."""
    workdir = tmp_path_factory.mktemp("undisturbed")
    with contextlib.ExitStack() as stack:
        runs = Runs(manifest, stack)
        runs.end(runs.start(workdir, "--config.cohort.checkpoint_seconds=1000"))
    return workdir / "predictions.csv"
