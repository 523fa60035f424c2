"""Measures the time and peak memory of our challenge entries, on simulated corpora at full size.

python benchmarks/tracks.py DIR

DIR needs 40 GB. It keeps the simulated downloads for a second time. Everything after them starts from nothing.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.memory import measure, repeat_first_person
from eegjax.simulation import simulate

# EREMUS adds its held-out people. For the two SEEDs, one person stands for all.
PEOPLE = {"mahnob": 30, "dreamer": 23, "eremus": 26, "deap": 32, "amigos": 40, "smile": 45}


def simulate_missing(folder: Path, corpora: Iterable[str]) -> None:
    """Simulates at full size those of the corpora that the folder lacks."""
    for name in corpora:
        if not (source := folder / name.upper()).exists():
            simulate(name, source, subjects=PEOPLE.get(name, 1))
            if name not in PEOPLE:
                repeat_first_person(source)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    simulate_missing(folder := parser.parse_args().folder, ["mahnob", "dreamer", "eremus", "seed", "seed_iv"])
    runs = {
        track: ["track", track, "--config=eegain_best", f"--source={folder}"] for track in ("dependent", "independent")
    }
    for task in ("identity", "emotion"):
        runs[task] = ["train", f"--config=eremus_{task}_best", f"--config.data.source={folder}/EREMUS"]
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for title, arguments in runs.items():
            measure(title, *arguments, f"--workdir={scratch}/{title}", cache=Path(scratch, "cache"))


if __name__ == "__main__":
    main()
