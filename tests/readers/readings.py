"""Short forms of what was read, to compare with what was written."""

import numpy as np


def waves(channels, samples, seed=0):
    """Returns signals that change smoothly, as EEG does, in steps that float32 holds exactly."""
    noise = np.random.default_rng(seed).normal(0, 8, (channels, samples + 5))
    return np.rint(8 * sum(noise[:, lag : lag + samples] for lag in range(6))) / 8


def found(trials):
    """Returns each trial's class, first sample and length."""
    names = dict(enumerate(trials.class_names))
    return [(names.get(row.label), round(row.onset * row.sfreq), row.num_samples) for row in trials.table.itertuples()]


def said(trials):
    return " ".join(note.message for note in trials.notes)


def assert_samples(trials, signal):
    """Each trial holds the samples at its place in the signal."""
    for read, (_, start, length) in zip(trials.readers, found(trials), strict=True):
        np.testing.assert_allclose(read(), signal[:, start : start + length], rtol=1e-6, atol=1e-9)
