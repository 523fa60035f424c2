"""Times a whole run, from the files to `results.json`, against default and tuned PyTorch on the same folds.

python benchmarks/run.py eegmat --source DIR
python benchmarks/run.py seed

Each side starts with empty caches, so our time includes building the corpus and compiling.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.torch_step import TUNED_ENVIRONMENT
from eegjax.config import OWN_DATA_TRAINING, default_config

FIRST_STEP = """
import os, sys, jax
from eegjax.cli import main
from eegjax.methods.network import cohort
lift_network = cohort.lift_network
def stopping(network, layout):
    init, epoch, *others = lift_network(network, layout)
    def first_step(signal, constants, state, batches, number):
        jax.block_until_ready(epoch(signal, constants, state, batches._replace(used=number), number))
        os._exit(0)
    return init, first_step, *others
cohort.lift_network = stopping
main(sys.argv[1:])
"""


def python(*arguments: object, cache: Path, **variables: str) -> tuple[float, str]:
    """Runs Python in a new process, and returns its seconds and output."""
    started, environment = time.time(), os.environ | {"TFDS_DATA_DIR": str(cache)} | variables
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.time() - started, done.stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=("eegmat", "seed"))
    parser.add_argument("--source", type=Path, help="the eegmat recordings")
    parser.add_argument("--epochs", type=int, help="default: 30 for eegmat, 3 for seed")
    parser.add_argument("--ours-only", action="store_true", help="leave out PyTorch")
    arguments = parser.parse_args()
    if arguments.task == "eegmat" and not arguments.source:
        parser.error("eegmat needs --source")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if arguments.task == "seed":
            python(
                "-m",
                "eegjax",
                "simulate",
                "seed",
                scratch / "SEED",
                "--subjects=1",
                "--trial-seconds=14",
                cache=scratch,
            )
            config, keys = "seed_loto", {"data.source": scratch / "SEED", "train.epochs": arguments.epochs or 3}
        else:
            config, keys = (
                "eegmat_loso",
                {
                    "data.source": arguments.source.absolute(),
                    "train.epochs": arguments.epochs or 30,
                    "model.name": "eegnet",
                    # The loop that PyTorch's side has: every window once an epoch, and the best epoch is kept.
                    **{key: default_config()[key] for key in (*OWN_DATA_TRAINING, "train.balance_classes")},
                    "train.learning_rate": 0.001,
                    "train.cosine_half_period": 100,
                    "train.select_by": "balanced_accuracy",
                },
            )
        flags = [f"--config.{key}={value}" for key, value in keys.items()]

        started, train = time.time(), ("train", f"--config={config}", *flags)
        whole, _ = python("-m", "eegjax", *train, f"--workdir={scratch / 'run'}", cache=scratch / "ours")
        results = scratch / "run/results.json"
        ours, score = (
            results.stat().st_mtime - started,
            json.loads(results.read_text())["scores"]["window"]["mean"]["balanced_accuracy"],
        )
        print(f"eegjax:  {ours:.0f} s, balanced accuracy {score:.3f}; {whole:.0f} s with the report", flush=True)
        first, _ = python("-c", FIRST_STEP, *train, f"--workdir={scratch / 'again'}", cache=scratch / "ours")
        helped, _ = python("-m", "eegjax", "--help", cache=scratch)
        print(f"With warm caches, the first step ends after {first:.1f} s. --help takes {helped:.2f} s.", flush=True)
        for side, variables in () if arguments.ours_only else (("tuned", TUNED_ENVIRONMENT), ("default", {})):
            output = python("-m", "benchmarks.torch_run", side, config, *flags, cache=scratch / side, **variables)[1]
            seconds, score = json.loads(output).values()
            print(f"PyTorch, {side}: {seconds:.0f} s, balanced accuracy {score:.3f}; {seconds / ours:.1f}x", flush=True)


if __name__ == "__main__":
    main()
