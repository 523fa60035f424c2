"""However the work is spread, a member ends the same."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.methods.devices import Placement, lift
from eegjax.methods.method import Member
from eegjax.methods.network.feed import Feed
from eegjax.methods.network.gather import Signal, in_blocks
from eegjax.methods.network.memory import member_bytes, members_per_memory, signal_bytes
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.store import Store
from eegjax.models import CNN1D, EEGNet
from eegjax.models.fast import forms
from eegjax.splits import Fold
from tests.fitting import fit, on_devices

NETWORK, WINDOWING = NetworkMethod(CNN1D(2, filters=(4,)), epochs=3, batch_size=8), Windowing(40, 20)


@pytest.fixture(scope="module")
def expected(ragged, members):
    return fit(NETWORK, ragged, WINDOWING, members, placement=Placement(devices=jax.devices()[:1]))


def assert_same(fitted, expected):
    for actual, wanted in zip(fitted, expected, strict=True):
        np.testing.assert_allclose(actual.test_logits, wanted.test_logits, atol=1e-5)
        np.testing.assert_allclose(actual.validation_logits, wanted.validation_logits, atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"parallel": "pmap"},
        {"streamed": True, "width": 2},
        {"splits": 2},
        {"blocked": True, "width": 2},
        {"blocked": True, "streamed": True},
    ],
)
def test_layouts_agree(changes, ragged, members, expected, monkeypatch):
    layout = dataclasses.replace(Placement().layout(len(members)), **changes)
    monkeypatch.setattr(Placement, "layout", lambda *_: layout)
    assert on_devices(NETWORK, ragged, WINDOWING, members)[1].layout == layout
    assert_same(fit(NETWORK, ragged, WINDOWING, members), expected)


@pytest.mark.parametrize(("windowing", "crops"), [(Windowing(128, 128), None), (Windowing(140, 128), 3)])
def test_a_run_as_an_accelerator_would_get_it_agrees(windowing, crops, ragged, members, monkeypatch):
    method = NetworkMethod(EEGNet(2, dropout_rate=0.0), epochs=2, batch_size=8, crops_per_trial=crops)
    on_cpu = fit(method, ragged, windowing, members[:2])
    layout = dataclasses.replace(Placement(2, devices=jax.devices()[:1]).layout(2), blocked=True)
    monkeypatch.setattr(Placement, "layout", lambda *_: layout)
    for_device = forms.for_device
    monkeypatch.setattr(forms, "for_device", lambda module, _, **batch: for_device(module, "tpu", **batch))
    prepared, feed = on_devices(method, ragged, windowing, members)
    assert (prepared.module.fast, feed.signal_shape().aligned) == ("accelerator", crops is None)
    assert_same(fit(method, ragged, windowing, members[:2]), on_cpu)


@pytest.mark.parametrize("length", [1, 60, 128, 129, 300])
def test_windows_from_blocks_are_the_slices(length):
    signal = np.random.default_rng(0).standard_normal((640, 3), "f")
    signal[5] = np.nan  # A gap stays in its place.
    starts = np.array([0, 1, 127, 128, 255, 333, 640 - length])
    expected = np.stack([signal[start : start + length].T for start in starts])
    np.testing.assert_array_equal(jax.jit(Signal.windows)(Signal(in_blocks(signal), length), starts), expected)


def test_plain_layers_one_step_at_a_time_agree(ragged, members, expected):
    plain = dataclasses.replace(NETWORK, module=NETWORK.module.clone(fast=False))
    assert_same(fit(plain, ragged, WINDOWING, members), expected)


def test_memory_that_runs_out_narrows_the_cohort(ragged, members, expected, monkeypatch, tmp_path):
    training = Feed.training

    def run_out(feed, epoch):
        if feed.layout.width > 1 and np.max(epoch) == 3:
            jax.numpy.zeros(2**45).block_until_ready()
        return training(feed, epoch)

    monkeypatch.setattr(Feed, "training", run_out)
    fitted = fit(NETWORK, ragged, WINDOWING, members, placement=Placement(2), store=Store(tmp_path, every_seconds=0))
    assert_same(fitted, expected)
    assert ["1 models per device" in note.message for result in fitted for note in result.notes] == [True]


# Orbax closes its event loop on the first failure, and the reads that are still under way complain about that.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_damaged_checkpoint_is_named(ragged, members, tmp_path):
    fit(NETWORK, ragged, WINDOWING, members, store=Store(tmp_path))
    folder = next(tmp_path.iterdir())
    for path in folder.rglob("d/*"):
        path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(UserError, match=f"{folder.name} is damaged"):
        fit(NETWORK, ragged, WINDOWING, members, store=Store(tmp_path))


def test_the_width_follows_the_budget_and_then_the_signal_streams(ragged, members):
    def feed_within(budget):
        return on_devices(
            NETWORK, ragged, WINDOWING, members, placement=Placement(4, budget / 1e9, devices=jax.devices()[:1])
        )[1]

    wide = feed_within(1e9)
    needed = signal_bytes(wide) + member_bytes(wide, NETWORK.module) * members_per_memory(wide)
    layouts = [feed_within(budget).layout for budget in (needed, needed - 1, 1)]
    assert [(layout.width, layout.streamed) for layout in layouts] == [(3, False), (1, False), (1, True)]


def test_a_device_holds_only_its_members_trials(ragged):
    members = [Member(Fold(str(first), *np.arange(first, first + 3)[:, None]), 0) for first in (0, 6)]
    signal, _ = next(on_devices(NETWORK, ragged, WINDOWING, members)[1].load(members).training(1))
    for shard, first in zip(signal.samples.addressable_shards, (0, 6), strict=True):
        expected = np.hstack([ragged.readers[row]() for row in range(first, first + 3)]).T
        np.testing.assert_array_equal(shard.data, np.pad(expected, [(0, len(shard.data) - len(expected)), (0, 0)]))


def test_a_device_has_room_for_its_members_trials_and_little_more():
    trials = trials_from_arrays([np.zeros((1, 40_000 * (1 + row))) for row in range(6)], [0, 1] * 3, sfreq=128)
    members = [Member(Fold(str(first), *np.arange(first, first + 3)[:, None]), 0) for first in (0, 3)]
    assert 600_000 <= on_devices(NETWORK, trials, WINDOWING, members)[1].capacity <= 600_000 * 17 / 16


@pytest.mark.parametrize(
    ("members", "devices", "expected"),
    [(675, 8, (8, 1)), (9, 8, (8, 1)), (1, 8, (8, 8)), (3, 8, (6, 2)), (1, 3, (2, 2)), (5, 1, (1, 1))],
)
def test_idle_devices_split_the_batch(members, devices, expected):
    layout = Placement(devices=jax.devices()[:1] * devices).layout(members, batch_size=64)
    assert (len(layout.devices), layout.splits) == expected


def test_random_crops_stay_within_their_trial_and_change_each_epoch(ragged, members):
    _, feed = on_devices(NETWORK, ragged, WINDOWING, members, crops_per_trial=200)
    first, second = (feed.draw(members[1], epoch) for epoch in (1, 2))
    assert np.bincount(first.rows).tolist() == [0, 0, 200, 200]
    room = ragged.table["num_samples"].to_numpy()[first.rows] - 40
    assert 0 <= (first.starts / room).min() < 0.05 < 0.95 < (first.starts / room).max() <= 1
    assert sorted(first.starts) != sorted(second.starts)


def test_products_stay_right_while_every_device_runs_a_long_loop():
    """If XLA splits the cosines over threads, and no core is spare, its products go wrong after about 50 steps."""
    generator, steps = np.random.default_rng(0), 120
    x, y, angles = (generator.standard_normal(shape, "f") for shape in ((1200, 3000), (1200, 18), (300, 300)))

    def mean_product(x, y, angles):
        def step(_, carry):
            angles = jax.lax.fori_loop(0, 20, lambda _, angles: jnp.cos(angles), carry[0])
            return angles, carry[1] + (y * jnp.sign(angles[0, 0])).T @ x / steps

        return jax.lax.fori_loop(0, steps, step, (angles, jnp.zeros((18, 3000))))[1]

    layout = Placement().layout(2)
    found = layout.fetch(lift(mean_product, layout)(*layout.stack([(x, y, angles)])))
    np.testing.assert_allclose(found, [y.T @ x] * 2, atol=0.01)
