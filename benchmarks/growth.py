"""How the cost of inspecting, planning and the default model grows with the number of trials.

python benchmarks/growth.py --trials 400 4000 --windows 6000 6300
"""

import argparse
import contextlib
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CHANNELS, SAMPLES, SFREQ = 8, 256, 128
STEPS = {"inspect": "`inspect`", "trial_kfold": "Planning `trial_kfold`", "loto": "Planning `loto`"}


def write(path: Path, trials: int, people: int) -> Path:
    """Writes simulated trials of one window each."""
    generator = np.random.default_rng(trials)
    signals = generator.normal(0, 10, (trials, CHANNELS, SAMPLES)).astype(np.float32)
    np.savez(
        path, X=signals, y=generator.integers(2, size=trials), subject=np.arange(trials) * people // trials, fs=SFREQ
    )
    return path


def measure(step: str, trials: int, folder: Path) -> None:
    """Prints the seconds of one step with empty caches, and the peak memory. A small run first does the imports."""
    import eegjax
    from eegjax.cli import main
    from eegjax.config import with_values
    from eegjax.experiment.plan import make_plan

    for count in (40, trials):
        source = write(folder / f"{count}.npz", count, people=10 if step == "loso" else 1)
        protocol = "loto" if step == "inspect" else step
        config = with_values(eegjax.load_config("folder_loto"), {"data.source": source, "protocol.name": protocol})
        started = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            if step == "inspect":
                main(["inspect", "folder", "--source", str(source)])
            elif step == "loso":
                eegjax.train_and_evaluate(config, folder / f"run {count}")
            else:
                make_plan(config)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": time.perf_counter() - started, "megabytes": megabytes}))


def run(step: str, trials: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, "--measure", step, str(trials), folder]
        output = subprocess.check_output(command, env=os.environ | {"TFDS_DATA_DIR": folder}, stderr=subprocess.DEVNULL)
    return json.loads(output.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, nargs=2, default=[400, 4000], help="of one person")
    parser.add_argument("--windows", type=int, nargs=2, default=[6000, 6300], help="of ten people, for the default")
    parser.add_argument("--steps", nargs="+", default=[*STEPS, "loso"], choices=[*STEPS, "loso"])
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure[0], int(arguments.measure[1]), Path(arguments.measure[2]))
    print("| Step | Trials | Seconds | Ratio | Peak, MB |\n|---|---|---|---|---|")
    for step in arguments.steps:
        counts = arguments.windows if step == "loso" else arguments.trials
        few, many = (run(step, count) for count in counts)
        print(
            f"| {STEPS.get(step, 'The default under `loso`, whole run')} | {counts[0]:,} and {counts[1]:,} "
            f"| {few['seconds']:.1f} and {many['seconds']:.1f} | {many['seconds'] / few['seconds']:.1f} "
            f"| {few['megabytes']:.0f} and {many['megabytes']:.0f} |"
        )


if __name__ == "__main__":
    main()
