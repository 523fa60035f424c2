"""Measures the time and peak memory of `faced_loso` at full size, on FACED's real tables with simulated signals.

python benchmarks/faced.py TABLES [--scratch DIR]

TABLES is the BIDS copy, with or without its recordings. Each recording is simulated with its real channels, rate and
length. The scores say nothing about real EEG.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import joblib
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.memory import TRAINING_LIMIT_MEGABYTES, measure
from datasets_tfds.faced import read_clips
from datasets_tfds.source_files import SIMULATION_MARKER
from eegjax.simulation.faced_files import write_recording
from eegjax.simulation.settings import SimulationSettings

SETTINGS = SimulationSettings(subjects=123, sessions=1, trial_seconds=None, effect=0.05, seed=0)


def simulate_person(events: Path, source: Path) -> None:
    stem, person = str(events).removesuffix("events.tsv"), events.parents[1].name
    about = json.loads(Path(f"{stem}eeg.json").read_text())
    channels = pd.read_csv(f"{stem}channels.tsv", sep="\t", encoding="utf-8-sig")
    (folder := source / person / "eeg").mkdir(parents=True)
    (folder / SIMULATION_MARKER).write_text("{}")
    shutil.copyfile(events, folder / events.name)
    write_recording(
        folder / f"{Path(stem).name}eeg.bdf",
        read_clips(events),
        SETTINGS,
        subject=int(person.removeprefix("sub-")),
        ch_names=list(channels["name"]),
        sfreq=int(about["SamplingFrequency"]),
        unit="?V" if channels["units"].isna().all() else "uV",
        seconds=about["RecordingDuration"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", type=Path)
    parser.add_argument("--scratch", help="a folder with 60 GB free (default: the system's temporary folder)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        source, cache = Path(scratch, "FACED"), Path(scratch, "cache")
        people = sorted(arguments.tables.glob("sub-*/eeg/*_events.tsv"))
        joblib.Parallel(2)(joblib.delayed(simulate_person)(events, source) for events in people)
        train = ("train", "--config=faced_loso", f"--config.data.source={source}", f"--workdir={scratch}/run")
        peaks = [
            measure("faced_loso, with empty caches", *train, cache=cache),
            measure("Again, with the caches", *train, "--overwrite", cache=cache),
            measure(
                "On new clips", *train, "--overwrite", "--config.protocol.name=cross_subject_stimulus", cache=cache
            ),
        ]
        if max(peaks) >= TRAINING_LIMIT_MEGABYTES:
            sys.exit(f"A run needed {TRAINING_LIMIT_MEGABYTES} MB or more.")


if __name__ == "__main__":
    main()
