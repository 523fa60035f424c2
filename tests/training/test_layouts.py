"""However the work is spread, a member ends the same."""

import dataclasses

import jax
import numpy as np
import pytest

from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.models import CNN1D
from eegjax.splits import Fold
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.cohort import Cohort
from eegjax.training.devices import choose_layout
from eegjax.training.feed import Feed, signal_capacity
from eegjax.training.group import Group
from eegjax.training.member import Member
from eegjax.training.memory import fit_into, footprint
from eegjax.training.program import Settings, Task


@pytest.fixture(scope="module")
def task(ragged):
    return Task(CNN1D(2, filters=(4,)), ragged, Windowing(40, 20), Settings(epochs=3, batch_size=8))


@pytest.fixture(scope="module")
def expected(task, members):
    return Cohort(task, members, choose_layout(len(members), devices=jax.devices()[:1])).run()


def assert_same(outcomes, expected):
    for actual, wanted in zip(outcomes, expected, strict=True):
        np.testing.assert_allclose(actual.test_logits, wanted.test_logits, atol=1e-5)


@pytest.mark.parametrize("changes", [{"parallel": "pmap"}, {"streamed": True, "width": 2}, {"splits": 2}])
def test_layouts_agree(changes, task, members, expected):
    layout = dataclasses.replace(choose_layout(len(members)), **changes)
    assert_same(Cohort(task, members, layout).run(), expected)


def test_plain_layers_one_step_at_a_time_agree(task, members, expected):
    plain = dataclasses.replace(task, model=task.model.clone(fast=False))
    assert_same(Cohort(plain, members, choose_layout(len(members))).run(), expected)


def test_memory_that_runs_out_narrows_the_cohort(task, members, expected, monkeypatch, tmp_path):
    run_epoch = Group.run_epoch

    def run_out(group):
        if group._program.layout.width > 1 and group.epochs_done == 2:
            jax.numpy.zeros(2**45).block_until_ready()
        run_epoch(group)

    monkeypatch.setattr(Group, "run_epoch", run_out)
    cohort = Cohort(task, members, choose_layout(len(members), width=2))
    assert_same(cohort.run(checkpoints=Checkpoints(tmp_path, every_seconds=0)), expected)
    assert ["1 models per device" in note.message for note in cohort.notes] == [True]


# Orbax closes its event loop on the first failure, and the reads that are still under way complain about that.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_damaged_checkpoint_is_named(task, members, tmp_path):
    Cohort(task, members, choose_layout(len(members))).run(checkpoints=Checkpoints(tmp_path))
    folder = next(tmp_path.iterdir())
    for path in folder.rglob("d/*"):
        path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(UserError, match=f"{folder.name} is damaged"):
        Checkpoints(tmp_path).outcomes(members)


def test_the_width_follows_the_budget_and_then_the_signal_streams(task, members):
    wide = choose_layout(len(members), width=4, devices=jax.devices()[:1])
    needed = sum(footprint(wide, task, members))
    layouts = [fit_into(budget, wide, task, members) for budget in (needed, needed - 1, 1)]
    assert [(layout.width, layout.streamed) for layout in layouts] == [(3, False), (1, False), (1, True)]


def test_a_device_holds_only_its_members_trials(ragged):
    members = [Member(Fold(str(first), *np.arange(first, first + 3)[:, None]), 0) for first in (0, 6)]
    lengths, layout = ragged.table["num_samples"], choose_layout(2)
    capacity = signal_capacity(ragged, members, 1)
    assert capacity == max(lengths[:3].sum(), lengths[6:9].sum())
    feed = Feed(ragged, layout, length=10, capacity=capacity)
    feed.load(members)
    signal, _ = next(feed.chunks([], steps=1, batch_size=1))
    for shard, first in zip(signal.addressable_shards, (0, 6), strict=True):
        own = np.hstack([ragged.readers[row]() for row in range(first, first + 3)]).T
        np.testing.assert_array_equal(shard.data[: len(own)], own)


@pytest.mark.parametrize(
    ("members", "devices", "expected"),
    [(675, 8, (8, 1)), (9, 8, (8, 1)), (1, 8, (8, 8)), (3, 8, (6, 2)), (1, 3, (2, 2)), (5, 1, (1, 1))],
)
def test_idle_devices_split_the_batch(members, devices, expected):
    layout = choose_layout(members, devices=jax.devices()[:1] * devices, batch_size=64)
    assert (len(layout.devices), layout.splits) == expected


def test_random_crops_stay_within_their_trial_and_change_each_epoch(task, members):
    task = dataclasses.replace(task, settings=Settings(epochs=2, batch_size=8, crops_per_trial=200))
    first, second = (task.epoch_windows(members[1], epoch) for epoch in (1, 2))
    assert np.bincount(first.rows).tolist() == [0, 0, 200, 200]
    room = task.trials.table["num_samples"].to_numpy()[first.rows] - 40
    assert 0 <= (first.starts / room).min() < 0.05 < 0.95 < (first.starts / room).max() <= 1
    assert sorted(first.starts) != sorted(second.starts)
