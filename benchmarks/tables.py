"""Time and memory for reading a CSV recording of 64 channels, at several lengths.

python benchmarks/tables.py --minutes 15 30 60
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CHANNELS, SFREQ = 64, 250


def write(folder: Path, minutes: int) -> Path:
    """Writes simulated samples with a clock and a marker column, and returns their file."""
    samples = np.random.default_rng(0).normal(0, 20, (60 * SFREQ, CHANNELS))
    rows = [",".join(f"{value:.3f}" for value in row) for row in samples]
    with (path := folder / "recording.csv").open("w") as file:
        print("time", *(f"ch{number}" for number in range(CHANNELS)), "marker", sep=",", file=file)
        for number in range(minutes * len(rows)):
            print(f"{number / SFREQ:.3f},{rows[number % len(rows)]},{int(number % 1000 == 0)}", file=file)
    (folder / "trials.csv").write_text("file,subject,label\nrecording.csv,1,rest\n")
    return path


def measure(folder: str) -> None:
    """Prints the seconds and the added peak memory of one read."""
    from eegjax.readers import open_folder

    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    open_folder(Path(folder, "trials.csv")).readers[0]()
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(json.dumps({"seconds": time.perf_counter() - started, "megabytes": megabytes}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=int, nargs="+", default=[15, 30, 60])
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure)
    print("| Minutes | File, MB | First read, s | Its peak, MB | Cached read, s |\n|---|---|---|---|---|")
    for minutes in arguments.minutes:
        with tempfile.TemporaryDirectory() as folder:
            size = write(Path(folder), minutes).stat().st_size / 2**20
            command, environment = (
                [sys.executable, __file__, "--measure", folder],
                os.environ | {"TFDS_DATA_DIR": folder},
            )
            first, again = (json.loads(subprocess.check_output(command, env=environment)) for _ in range(2))
        print(
            f"| {minutes} | {size:.0f} | {first['seconds']:.1f} | {first['megabytes']:.0f} | {again['seconds']:.1f} |"
        )


if __name__ == "__main__":
    main()
