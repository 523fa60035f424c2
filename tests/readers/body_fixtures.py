"""Signals of the body whose features are known by construction, and the files of a wristband."""

import datetime

import numpy as np
import pandas as pd

START = 1644227574


def beats_at(times, seconds, sfreq, width=0.09):
    """A bell at each time: wide for a pulse, narrow for an R peak."""
    grid = (np.arange(round(seconds * sfreq)) + 0.5) / sfreq
    return 100 * np.exp(-0.5 * np.minimum(np.abs(grid[:, None] - np.asarray(times)) / width, 20) ** 2).sum(1)


def wristband(*, seconds=60, seed=0, bpm=72.0, moving=1.0):
    """The samples of each file of an E4, with its rate."""
    rng = np.random.default_rng(seed)
    beats = np.cumsum(rng.normal(60 / bpm, 0.02, round(seconds * bpm / 50)))
    return {
        "BVP": (64, beats_at(beats, seconds, 64) + rng.normal(0, 1, seconds * 64)),
        "EDA": (4, 2 + rng.normal(0, 0.01, seconds * 4).cumsum()),
        "TEMP": (4, 32 + rng.normal(0, 0.01, seconds * 4).cumsum()),
        "ACC": (32, np.round(rng.normal([0, 0, 64], moving, (seconds * 32, 3)))),
    }


def write_e4(folder, signals, *, tags=(), dates=False):
    def stamp(seconds):
        date = datetime.datetime.fromtimestamp(START + seconds, datetime.UTC)
        return f"{date:%Y-%m-%d %H:%M:%S}" if dates else f"{START + seconds:.6f}"

    folder.mkdir(parents=True)
    for name, (rate, samples) in signals.items():
        columns = pd.DataFrame(samples)
        header = [", ".join([cell] * columns.shape[1]) for cell in (stamp(10 * (name == "HR")), f"{rate:.6f}")]
        (folder / f"{name}.csv").write_text("\n".join([*header, columns.to_csv(header=False, index=False)]))
    (folder / "tags.csv").write_text("".join(f"{stamp(seconds)}\n" for seconds in tags))
    return folder
