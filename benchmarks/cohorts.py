"""Cohorts of a corpus's size, on signals that take no memory, and their epoch as `fit` would compile it."""

import dataclasses
import functools

import jax
import numpy as np

from benchmarks.shapes import STUDIES
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.models.registry import build_network
from eegjax.splits import make_folds
from eegjax.training.cohort import lift_learner
from eegjax.training.devices import Placement
from eegjax.training.feed import Batches, Feed
from eegjax.training.member import Member
from eegjax.training.network import NetworkLearner

NUM_CLASSES = 3


def mirrored_channels(count: int) -> list[str]:
    """Returns names in pairs, so that TSception keeps them all."""
    left = [(region, number) for region in ("AF", "F", "FC", "C", "CP", "P", "PO") for number in range(1, 10, 2)]
    return [f"{region}{number + side}" for side in (0, 1) for region, number in left[: count // 2]]


def describe_cohort(model, shape, count, *, fast=None, **settings):
    """Returns the arguments of `fit` for the first `count` members, or with 0 for all."""
    study = STUDIES[shape]
    people = study.people if study.crops or not count else -(-count // study.trials)
    rows = np.arange(people * study.trials)
    trials = trials_from_arrays(
        np.zeros((len(rows), study.channels, 1)),
        rows % NUM_CLASSES,
        sfreq=128,
        ch_names=mirrored_channels(study.channels),
    )
    table = trials.table.assign(subject=(rows // study.trials).astype(str), num_samples=study.trial_samples)
    table["split"] = np.where(rows % 10, "train", "test")
    reader = functools.partial(np.broadcast_to, np.float32(0), (study.channels, study.trial_samples))
    trials = dataclasses.replace(trials, table=table, readers=[reader] * len(rows))
    folds = make_folds(table, "fixed" if study.crops else "loto", seed=0)
    folds = folds * (count or 5) if study.crops else folds[: count or None]  # EREMUS searches five learning rates.
    members = [Member(fold, 0, variant=str(index)) for index, fold in enumerate(folds)]
    window_shape = (study.channels, study.samples)
    network = build_network(
        model, num_classes=NUM_CLASSES, sfreq=128, window_shape=window_shape, options={"fast": fast}
    )
    cropped = shape == "eremus"
    learner = NetworkLearner(
        network, batch_size=study.batch, crops_per_trial=1 if cropped else None, rescale_crops=cropped, **settings
    )
    return learner, trials, Windowing(study.samples, study.samples), members


def prepare_cohort(model: str, shape: str, count: int, placement: Placement, **options) -> tuple[NetworkLearner, Feed]:
    """Returns the learner and the feed that `fit` would use."""
    learner, *data = describe_cohort(model, shape, count, **options)
    return learner.prepare(*data, placement)


def step_arguments(learner: NetworkLearner, feed: Feed) -> tuple:
    """Returns arguments, or their shapes, for one member's `learner.step`."""
    constants, zeros = learner.constants(feed.members[0], feed), np.zeros(feed.batch_size, np.int32)
    batch = Batches(*[zeros] * 4, zeros == 0, np.int32(1))
    return feed.signal_shape(), constants, jax.eval_shape(learner.init, constants), batch, np.float32(1e-3)


def lower_epoch(learner: NetworkLearner, feed: Feed) -> jax.stages.Lowered:
    """Returns the trainer's epoch, lowered for the feed's devices. They need not be real."""
    layout, shape = feed.layout, (feed.chunk_steps or feed.steps["train"], feed.batch_size)
    constants, numbers = learner.constants(feed.members[0], feed), np.zeros(shape, np.int32)
    member = (
        constants,
        jax.eval_shape(learner.init, constants),
        Batches(*[numbers] * 4, numbers == 0, np.int32(0)),
        np.int32(1),
    )

    def on_devices(leaf, leading):
        return jax.ShapeDtypeStruct(leading, leaf.dtype, sharding=layout.sharding)

    members = jax.tree.map(lambda leaf: on_devices(leaf, (layout.width * len(layout.devices), *leaf.shape)), member)
    signal = jax.tree.map(
        lambda leaf: on_devices(leaf, (len(layout.devices) * len(leaf), *leaf.shape[1:])), feed.signal_shape()
    )
    return lift_learner(learner, layout)[1].lower(signal, *members)
