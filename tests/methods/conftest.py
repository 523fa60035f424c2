import numpy as np
import pytest

from eegjax.data.trials import trials_from_arrays
from eegjax.methods.method import Member
from eegjax.splits import Fold


@pytest.fixture(scope="session")
def ragged():
    """Twelve trials of unequal length, where class 1 carries a 10 Hz rhythm."""
    generator = np.random.default_rng(0)
    labels = np.arange(12) % 2
    signals = [generator.standard_normal((4, length)) for length in generator.integers(150, 500, 12)]
    for signal, label in zip(signals, labels, strict=True):
        signal[0] += label * np.sin(2 * np.pi * 10 / 128 * np.arange(signal.shape[1]))
    return trials_from_arrays(signals, labels, sfreq=128)


@pytest.fixture(scope="session")
def members():
    """Members that differ in their numbers of steps, rates and decays. One has no validation trials."""
    sides = [
        ([0, 1, 2, 3, 4, 5, 6, 7], [8, 9], [10, 11]),
        ([2, 3], [0, 1, 4, 5], [10]),
        ([4, 5, 6, 7, 8], [], [0, 10, 11]),
        ([1, 2, 3, 6], [8, 7], [11]),
        ([0, 9, 3], [2, 5], [10, 4]),
    ]
    return [
        Member(
            Fold(f"fold {index}", *(np.array(rows, int) for rows in of_fold)),
            0,
            {"learning_rate": 1e-3 * (index + 1), "weight_decay": 0.01 * index},
        )
        for index, of_fold in enumerate(sides)
    ]
