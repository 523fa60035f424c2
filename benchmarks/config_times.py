"""Measures the times and scores that the shipped configs' docstrings give.

python benchmarks/config_times.py --real DIR [CONFIG ...]        # DIR as for suite.py, with e4_stress too
python benchmarks/config_times.py --simulated DIR [CONFIG ...]   # DIR needs 55 GB, and keeps the corpora and caches

A run on real recordings starts with empty caches. Licensed corpora are simulated at full size, and a run of hours is
estimated by --dry-run. faced.py and tracks.py time faced_loso and our challenge entries.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import pandas as pd

import eegjax
from benchmarks.tracks import simulate_missing

REAL = {
    "quickstart": None,
    "eegmat_loso": "eegmat",
    "eegmat_identity": "eegmat",
    "folder_loso": "ssvep_exo/trials.csv",
    "folder_loto": "ssvep_exo/trials.csv",
    "folder_identity": "sequence-learning/trials.csv",
    "wearable_loso": "e4_stress/trials.csv",
    "table_loso": "e4_stress/trials.csv",
}
CORPORA = ("dreamer", "mahnob", "deap", "amigos", "seed", "seed_iv")
ESTIMATED = [f"{corpus}_{protocol}" for corpus in CORPORA for protocol in ("loto", "fixed")]
ESTIMATED += ["joint_fixed", "eremus_emotion", "eremus_identity"]
RUN_IN_FULL = ["smile", "seed_dgcnn"]


def train(name: str, source: Path | None, cache: Path, *flags: str) -> tuple[float, str]:
    """Returns the seconds that the command took, and what it printed."""
    command = [sys.executable, "-m", "eegjax", "train", f"--config={name}", *flags]
    command += [f"--config.data.source={source}"] if source else []
    started = time.perf_counter()
    done = subprocess.run(command, env=os.environ | {"TFDS_DATA_DIR": str(cache)}, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} failed:\n{done.stderr}")
    return time.perf_counter() - started, done.stdout


def write_features(manifest: Path, path: Path) -> Path:
    """Writes each window's mean of each of a wristband's features."""
    config = eegjax.load_config("wearable_loso")
    config.data.source = manifest
    data = eegjax.load_data(config)
    features = pd.DataFrame(np.ma.masked_invalid(data.X).mean(axis=2), columns=data.ch_names)
    features.join(data.metadata[["subject", "trial", "label"]]).to_csv(path, index=False)
    return path


def on_real_recordings(name: str, folder: Path, scratch: Path) -> str:
    source = folder / REAL[name] if REAL[name] else None
    if name == "table_loso":
        source = write_features(source, scratch / "features.csv")
    seconds, _ = train(name, source, scratch / "cache", f"--workdir={scratch}/run")
    verdict = eegjax.load_results(scratch / "run").summary["statistics"]
    return f"{seconds:.0f} s, balanced accuracy {verdict['balanced_accuracy']:.3f} {np.round(verdict['interval'], 2)}"


def on_a_simulated_corpus(name: str, folder: Path, scratch: Path) -> str:
    data = eegjax.load_config(name).data
    simulate_missing(folder, data.corpora if data.dataset == "joint" else [data.dataset])
    source = folder if data.dataset == "joint" else folder / data.dataset.upper()
    if name in RUN_IN_FULL:
        return f"{train(name, source, scratch / 'cache', f'--workdir={scratch}/run')[0]:.0f} s"
    return re.findall("Estimated training time.*", train(name, source, folder / "cache", "--dry-run")[1])[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    kinds = parser.add_mutually_exclusive_group(required=True)
    kinds.add_argument("--real", type=Path)
    kinds.add_argument("--simulated", type=Path)
    parser.add_argument("configs", nargs="*")
    arguments = parser.parse_args()
    measure, names = (on_real_recordings, REAL) if arguments.real else (on_a_simulated_corpus, RUN_IN_FULL + ESTIMATED)
    for name in arguments.configs or names:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{name}: {measure(name, arguments.real or arguments.simulated, Path(scratch))}", flush=True)


if __name__ == "__main__":
    main()
