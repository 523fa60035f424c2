import gc
import itertools
import os
import shutil
from pathlib import Path
from unittest import mock

import hypothesis
import jax
import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax import compiling
from eegjax.experiment import run
from eegjax.models import registry
from eegjax.simulation import simulate

# The tests spend their time compiling, which these shorten. The `default_emitters` fixture undoes the first and last.
QUICK_COMPILING = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
# XLA aborts on a flag that it no longer knows, so this one cannot be probed for.
QUICK_COMPILING += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = f"{QUICK_COMPILING} {os.environ.get('XLA_FLAGS', '')}"
compiling._CPU_OPTIONS = {"xla_backend_optimization_level": 0}  # A program's own option would override the flag.
gc.set_threshold(50_000, 20)  # As the command line does; tracing is much faster.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)

hypothesis.settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, pytestconfig):
    # Workers, the processes that tests start, and later runs share what they compile. --cache-clear removes it.
    compiled = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(pytestconfig.rootpath / ".pytest_cache/d/compiled"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", compiled)
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
        jax.config.update("jax_compilation_cache_dir", compiled)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        patch.setenv("TFDS_DATA_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="module", autouse=True)
def forget_own_models():
    """A class that is given as a model stays registered, and would be seen by the files that a worker runs later."""
    with mock.patch.dict(registry.NETWORKS):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with the reference vectors and real recordings, which the repository does not hold."""
    folder = Path(os.environ.get("EEGJAX_SHARED") or Path(__file__).parents[2] / "shared")
    if not (folder / "reference").is_dir():
        if os.environ.get("EEGJAX_SHARED"):
            pytest.fail(f"EEGJAX_SHARED is {folder}, which holds no reference folder.")
        pytest.skip("Needs reference vectors or real recordings: set EEGJAX_SHARED to their folder.")
    return folder.resolve()


@pytest.fixture(scope="session")
def compiler():
    """The C++ compiler. The run that may skip nothing, with `EEGJAX_SHARED` set, may not lack it either."""
    if not (found := shutil.which("c++")):
        (pytest.fail if os.environ.get("EEGJAX_SHARED") else pytest.skip)("Needs a C++ compiler.")
    return found


@pytest.fixture(scope="session", autouse=True)
def write_report():
    """A report takes longer than most of the tests' runs, so only those that ask for this function get one."""
    with pytest.MonkeyPatch.context() as patch:
        original = run.report_run
        patch.setattr(run, "report_run", lambda *arguments: None)
        yield original


@pytest.fixture(scope="session")
def write_recordings():
    """Returns a function that writes arrays with a manifest, in which class `n` has more 10 Hz on the first channel."""

    def write(folder, subjects, classes=("rest", "task"), *, trials=4, effect=12.0, channels=("C3", "C4", "P3", "P4")):
        folder.mkdir(parents=True, exist_ok=True)
        generator, rows, rhythm = np.random.default_rng(0), [], np.sin(2 * np.pi * 10 / 128 * np.arange(512))
        for number, (subject, trial) in enumerate(itertools.product(subjects, range(trials))):
            signal = generator.normal(0, 20, (512, len(channels)))
            signal[:, 0] += effect * (trial % len(classes)) * rhythm
            pd.DataFrame(signal, columns=channels).to_csv(folder / f"{number}.csv", index=False)
            rows.append((f"{number}.csv", subject, classes[trial % len(classes)], 128))
        pd.DataFrame(rows, columns=["file", "subject", "label", "sfreq"]).to_csv(folder / "trials.csv", index=False)
        config = eegjax.load_config("folder_loso")
        config.data.update(source=folder / "trials.csv", window_seconds=1.0)
        return config

    return write


@pytest.fixture(scope="session")
def downloads(tmp_path_factory):
    """A folder with simulated downloads of the EEGain challenge's four corpora."""
    folder = tmp_path_factory.mktemp("downloads")
    # The fewest that include a test subject of the fixed split, and two to train on.
    for name, subjects in {"SEED": 4, "SEED_IV": 3, "DREAMER": 8, "MAHNOB": 5}.items():
        simulate(name.lower(), folder / name, subjects=subjects, sessions=1, trial_seconds=4.2)
    return folder
