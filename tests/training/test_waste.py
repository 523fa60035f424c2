"""Counts that decide speed: compilations and padded steps."""

import dataclasses
import logging

import jax
import numpy as np
import pandas as pd
import pytest

from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.models import DenseNetwork
from eegjax.splits import make_folds
from eegjax.training.cohort import Cohort
from eegjax.training.devices import choose_layout
from eegjax.training.member import Member
from eegjax.training.program import Settings, Task

# The clips' lengths in seconds: SEED's are 185 to 265, and DREAMER's 65 to 393.
SEED_SECONDS = np.tile([235, 233, 206, 238, 185, 195, 237, 216, 265, 237, 235, 233, 235, 238, 206], 3)
DREAMER_SECONDS = np.array([199, 131, 348, 166, 136, 190, 192, 393, 145, 65, 96, 181, 368, 170, 308, 195, 256, 186])


def test_ragged_folds_compile_each_function_once(ragged, members, caplog):
    task = Task(DenseNetwork(2, hidden=(3,)), ragged, Windowing(40, 20), Settings(epochs=2, batch_size=8))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        Cohort(task, members, choose_layout(len(members))).run()
    # To initialise, to train, to predict, and to end an epoch.
    assert sum(record.getMessage().startswith("Compiling ") for record in caplog.records) == 4


@pytest.mark.parametrize(
    ("seconds", "classes", "window", "batch"), [(SEED_SECONDS, 3, 2, 64), (DREAMER_SECONDS, 2, 4, 32)]
)
@pytest.mark.parametrize("width", [1, 4])
def test_padding_wastes_under_a_tenth(seconds, classes, window, batch, width):
    trials = trials_from_arrays([np.zeros((1, own)) for own in seconds], np.arange(len(seconds)) % classes, sfreq=1)
    table = pd.concat([trials.table.assign(subject=str(subject)) for subject in range(8)], ignore_index=True)
    task = Task(
        DenseNetwork(classes), dataclasses.replace(trials, table=table), Windowing(window, window), Settings(1, batch)
    )
    members = [Member(fold, 0) for fold in make_folds(table, "loto", seed=0)]
    layout = choose_layout(len(members), width=width)
    windows = [
        [len(task.epoch_windows(member, 1)) for member in group]
        for group in layout.split(Cohort(task, members, layout).members)
    ]
    places = sum(layout.size * batch * -(-max(group) // batch) for group in windows)
    assert 1 - sum(map(sum, windows)) / places < 0.1
