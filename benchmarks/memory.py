"""Measures the time and peak memory of a simulated SEED at full size: building it, and leaving one trial out.

python benchmarks/memory.py [--scratch DIR] [--default]

One person is simulated, and their files stand for all 15: the work is the same, and simulating takes longer. Every
trial is loaded, validated and tested on, but training is cut to one epoch of two crops per trial. --default runs
the default model instead, on all windows, leaving out trials and then people.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

BUILD_LIMIT_MEGABYTES, TRAINING_LIMIT_MEGABYTES = 2000, 4000


def measure(title: str, *arguments: str, cache: Path) -> float:
    """Runs an `eegjax` command, and returns the peak resident memory of all its processes together, in MB."""
    started, before, peak = time.perf_counter(), os.times(), 0.0
    command = [sys.executable, "-m", "eegjax", *arguments]
    with psutil.Popen(command, env={**os.environ, "TFDS_DATA_DIR": str(cache)}, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            try:
                peak = max(peak, sum(running.memory_info().rss for running in (process, *process.children(True))) / 1e6)
            except psutil.Error:
                continue
            time.sleep(0.05)
    if process.returncode:
        sys.exit(f"eegjax {arguments[0]} failed.")
    seconds, cpu_seconds = time.perf_counter() - started, sum(os.times()[2:4]) - sum(before[2:4])
    print(f"{title}: {seconds:.0f} s, {cpu_seconds:.0f} s of CPU, peak {peak:.0f} MB", flush=True)
    return peak


def repeat_first_person(source: Path) -> None:
    """Lets the files of a simulated SEED's or SEED-IV's first person stand for all 15."""
    for path in sorted(source.rglob("1_*.mat")):
        for subject in range(2, 16):
            path.with_name(f"{subject}{path.name[1:]}").hardlink_to(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scratch", help="a folder with 18 GB free (default: the system's temporary folder)")
    parser.add_argument("--default", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        source, cache = str(Path(scratch, "SEED")), Path(scratch, "cache")
        measure("Simulating", "simulate", "seed", source, "--subjects", "1", "--trial-seconds", "0", cache=cache)
        repeat_first_person(Path(source))
        if measure("Building", "prepare", "seed", "--source", source, cache=cache) >= BUILD_LIMIT_MEGABYTES:
            sys.exit(f"The build needed {BUILD_LIMIT_MEGABYTES} MB or more.")

        def train(title: str, model: str, subjects: int, protocol: str = "loto") -> float:
            keys = {"data.source": source, "model.name": model, "train.epochs": 1, "train.crops_per_trial": 2}
            keys["data.subjects"] = ",".join(str(number + 1) for number in range(subjects))
            flags = (f"--config.{key}={value}" for key, value in (keys | {"protocol.name": protocol}).items())
            return measure(
                title, "train", "--config=seed_loto", f"--workdir={scratch}/run", "--overwrite", *flags, cache=cache
            )

        if arguments.default:
            peaks = [train("Preprocessing, features, then the default under loto", "experts", 15)]
            peaks += [train("The default under loso", "experts", 15, "loso")]
        else:
            peaks = [train("Preprocessing, then EEGNet, all 15 subjects", "eegnet", 15)]
            peaks += [train(f"EEGNet, subjects: {subjects}", "eegnet", subjects) for subjects in (1, 10)]
            peaks += [train("TSception, subjects: 1", "tsception", 1)]
        if max(peaks) >= TRAINING_LIMIT_MEGABYTES:
            sys.exit(f"Training needed {TRAINING_LIMIT_MEGABYTES} MB or more.")


if __name__ == "__main__":
    main()
