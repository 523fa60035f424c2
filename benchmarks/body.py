"""Heart rate, scores and false claims on real wristband recordings.

python benchmarks/body.py DIR   # DIR holds e4_stress and noneeg, each with its trials.csv
"""

import argparse
import contextlib
import dataclasses
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import eegjax
from eegjax.data.body.measures import measured
from eegjax.readers.formats.empatica import open_export
from eegjax.readers.recordings.recording import Hints

WINDOW_SECONDS = 30
DEVICE_DELAY_SECONDS = 10  # HR.csv starts so much later than the pulse.


def load(source, **data):
    config = eegjax.load_config("wearable_loso")
    config.data.update(source=str(source), **data)
    return eegjax.load_data(config)


def statistics(model, data, *, adapt=False, **options):
    results = eegjax.evaluate(model, data, protocol="loso", settings={"model.adapt": adapt}, **options)
    return results.summary["statistics"]


def heart_rate(source):
    """Compares whole recordings with the device's HR.csv per window, and with its IBI.csv per beat."""
    windows, beats = [], []
    for folder in sorted(path for path in source.iterdir() if path.is_dir()):
        pulse = open_export(folder, Hints()).body[0]
        times = np.arange(0.125, seconds := pulse.num_samples / pulse.sfreq, 0.25)
        ours = pd.Series(measured(pulse, 0, seconds, times)[0])
        theirs = pd.read_csv(folder / "HR.csv", skiprows=2, header=None)[0]
        theirs = theirs.groupby((theirs.index + DEVICE_DELAY_SECONDS) // WINDOW_SECONDS).mean()
        windows.append(pd.DataFrame({"ours": ours.groupby(times // WINDOW_SECONDS).mean(), "theirs": theirs}))
        ends, intervals = pd.read_csv(folder / "IBI.csv", skiprows=1, header=None).to_numpy().T
        steps = np.minimum(np.searchsorted(times, ends - intervals / 2), len(times) - 1)
        beats.append(pd.DataFrame({"ours": ours.to_numpy()[steps], "theirs": 60 / intervals}))
    for name, pairs in (("HR.csv, per window", pd.concat(windows)), ("IBI.csv, per beat", pd.concat(beats))):
        errors = pairs["ours"] - pairs["theirs"]
        print(
            f"{name}: {errors.notna().mean():.0%} of {len(errors):,} measured, median absolute difference "
            f"{errors.abs().median():.1f} bpm, mean difference {errors.mean():.1f}, r = {pairs.corr().iloc[0, 1]:.2f}"
        )


def scores(name, data, models):
    for model, adapt in [("experts", False), ("experts", True), *((model, False) for model in models)]:
        started, found = time.perf_counter(), statistics(model, data, adapt=adapt)
        controls = found["controls"]
        print(
            f"{name}, {model}{', adapted' * adapt}: {found['balanced_accuracy']:.3f} ({{:.2f}} to {{:.2f}}), ".format(
                *found["interval"]
            ),
            f"lead given the controls {controls.get('gain', np.nan):.3f}, claimed: {found['above_chance']}, movement "
            f"alone {controls['scores']['movement']['balanced_accuracy']:.3f}, {time.perf_counter() - started:.0f} s",
            flush=True,
        )


def false_claims(data, repeats):
    """Shuffles the labels among each person's trials."""
    trial_of = data.metadata.groupby(["subject", "trial"], sort=False).ngroup().to_numpy()
    trials, found = data.metadata.drop_duplicates(["subject", "trial"]), {False: [], True: []}
    for seed in range(repeats):
        y = trials.groupby("subject")["label"].transform(np.random.default_rng(seed).permutation).to_numpy()[trial_of]
        shuffled = dataclasses.replace(data, y=y, metadata=data.metadata.assign(label=y))
        for adapt, runs in found.items():
            runs.append(statistics("experts", shuffled, adapt=adapt))
    for adapt, runs in found.items():
        mean, claims = np.mean([run["balanced_accuracy"] for run in runs]), sum(run["above_chance"] for run in runs)
        print(f"Shuffled labels{', adapted' * adapt}: mean {mean:.3f}, {claims} of {repeats} claimed")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--repeats", type=int, default=100)
    arguments = parser.parse_args()
    wrists, noneeg = arguments.data / "e4_stress", arguments.data.absolute() / "noneeg"
    with contextlib.redirect_stderr(io.StringIO()), tempfile.TemporaryDirectory() as folder:
        heart_rate(wrists)
        scores("e4_stress", data := load(wrists), ["lstm", "cnn1d", "dense"])
        scores("noneeg, four classes", load(noneeg), [])
        rows = pd.read_csv(noneeg / "trials.csv").query("label in ['relax', 'cognitive']")
        rows.assign(file=f"{noneeg}/" + rows["file"]).to_csv(Path(folder, "trials.csv"), index=False)
        scores("noneeg, cognitive stress or relaxing", load(folder), [])
        false_claims(data, arguments.repeats)


if __name__ == "__main__":
    main()
