"""Measures the time and peak memory of building a simulated SEED at full size.

python benchmarks/build.py [--scratch DIR]

One person is simulated, and their files stand for all 15: the build does the same work, and simulating takes longer.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIMIT_MEGABYTES = 2000


def measure(name: str, *arguments: str, cache: Path) -> float:
    """Runs an `eegjax` command in a process of its own, and returns its peak resident memory in MB."""
    command = [sys.executable, "-c", "import sys, eegjax.cli; sys.exit(eegjax.cli.main())", name, *arguments]
    started = time.perf_counter()
    process = subprocess.Popen(command, env={**os.environ, "TFDS_DATA_DIR": str(cache)})
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"eegjax {name} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    seconds, cpu_seconds = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
    print(f"{name}: {seconds:.0f} s, {cpu_seconds:.0f} s of CPU, peak {peak:.0f} MB", flush=True)
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scratch", help="a folder with 8 GB free (default: the system's temporary folder)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        source, cache = str(Path(scratch, "SEED")), Path(scratch, "cache")
        measure("simulate", "seed", source, "--subjects", "1", "--trial-seconds", "0", cache=cache)
        for path in sorted(Path(source).rglob("1_*.mat")):
            for subject in range(2, 16):
                path.with_name(f"{subject}{path.name[1:]}").hardlink_to(path)
        if measure("prepare", "seed", "--source", source, cache=cache) >= LIMIT_MEGABYTES:
            sys.exit(f"The build needed {LIMIT_MEGABYTES} MB or more.")


if __name__ == "__main__":
    main()
