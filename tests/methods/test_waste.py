"""Counts that decide speed: compilations and padded steps."""

import dataclasses
import logging

import jax
import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.methods.devices import Placement
from eegjax.methods.method import Member
from eegjax.methods.network.feed import Feed
from eegjax.methods.network.training import NetworkMethod
from eegjax.models import DenseNetwork
from eegjax.models.spectral import extract
from eegjax.splits import make_folds
from tests.fitting import fit, on_devices

# The clips' lengths in seconds: SEED's are 185 to 265, and DREAMER's 65 to 393.
SEED_SECONDS = np.tile([235, 233, 206, 238, 185, 195, 237, 216, 265, 237, 235, 233, 235, 238, 206], 3)
DREAMER_SECONDS = np.array([199, 131, 348, 166, 136, 190, 192, 393, 145, 65, 96, 181, 368, 170, 308, 195, 256, 186])


def test_ragged_folds_compile_each_function_once(ragged, members, caplog):
    method = NetworkMethod(DenseNetwork(2, hidden=(3,)), epochs=2, batch_size=8)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        fit(method, ragged, Windowing(40, 20), members)
    # To initialise, to train, to predict, and to end an epoch.
    assert sum(record.getMessage().startswith("Compiling ") for record in caplog.records) == 4


@pytest.mark.parametrize(
    ("seconds", "classes", "window", "batch"), [(SEED_SECONDS, 3, 2, 64), (DREAMER_SECONDS, 2, 4, 32)]
)
@pytest.mark.parametrize("width", [1, 4])
def test_padding_wastes_under_a_tenth(seconds, classes, window, batch, width):
    trials = trials_from_arrays(
        [np.zeros((1, length)) for length in seconds], np.arange(len(seconds)) % classes, sfreq=1
    )
    table = pd.concat([trials.table.assign(subject=str(subject)) for subject in range(8)], ignore_index=True)
    trials, members = (
        dataclasses.replace(trials, table=table),
        [Member(fold, 0) for fold in make_folds(table, "loto", seed=0)],
    )
    method = NetworkMethod(DenseNetwork(classes), batch_size=batch)
    _, feed = on_devices(method, trials, Windowing(window, window), members, placement=Placement(width))
    layout = feed.layout
    windows = [[len(feed.draw(member, 1)) for member in wave] for wave in layout.split(feed.members)]
    places = sum(layout.size * batch * -(-max(wave) // batch) for wave in windows)
    assert 1 - sum(map(sum, windows)) / places < 0.1


def test_the_recipe_computes_its_covariances_once_and_validation_is_predicted_once_an_epoch(monkeypatch):
    computed, sides, run = [], [], Feed.run
    monkeypatch.setattr(
        "eegjax.methods.module_method.extract",
        lambda model, x: computed.append((model.features, x.any())) or extract(model, x),
    )
    monkeypatch.setattr(Feed, "run", lambda feed, *arguments: sides.append(arguments[2]) or run(feed, *arguments))
    x = np.random.default_rng(0).standard_normal((6, 2, 128))
    eegjax.EEGClassifier("recipe", sfreq=128).fit(x, np.arange(6) % 2)
    assert computed.count(("covariance", True)) == len(x)
    assert {kind for kind, _ in computed} == {"spectrum", "covariance"}
    sides.clear()
    eegjax.EEGClassifier("dense", sfreq=128, epochs=3).fit(x, np.arange(6) % 2)
    assert sides == ["validation"] * 3 + ["test"]
