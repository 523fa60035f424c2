"""Cohorts of a corpus's size, on signals that take no memory, and their epoch as `fit` would compile it."""

import dataclasses
import functools

import jax
import numpy as np

from benchmarks.shapes import STUDIES
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.methods.devices import Placement
from eegjax.methods.method import Member, Study
from eegjax.methods.network.cohort import lift_network
from eegjax.methods.network.feed import Batches, Feed
from eegjax.methods.network.training import NetworkMethod
from eegjax.models.registry import SIZES, build_network, find_network, with_sizes
from eegjax.splits import make_folds

NUM_CLASSES = 3


def mirrored_channels(count: int) -> list[str]:
    """Returns names in pairs, so that TSception keeps them all."""
    left = [(region, number) for region in ("AF", "F", "FC", "C", "CP", "P", "PO") for number in range(1, 10, 2)]
    return [f"{region}{number + side}" for side in (0, 1) for region, number in left[: count // 2]]


def build(model: str, window_shape: tuple[int, int], **options):
    """Returns one of our models by its name, or any network by "package.module:Class"."""
    options = with_sizes(find_network(model), options, dict(zip(SIZES, (*window_shape, 1, 1), strict=True)))
    return build_network(model, num_classes=NUM_CLASSES, sfreq=128, window_shape=window_shape, options=options)


def describe_cohort(model, shape, count, *, fast=None, **settings):
    """Returns the arguments of `Store.fit` for the first `count` members, or with 0 for all."""
    corpus = STUDIES[shape]
    people = corpus.people if corpus.crops or not count else -(-count // corpus.trials)
    rows = np.arange(people * corpus.trials)
    trials = trials_from_arrays(
        np.zeros((len(rows), corpus.channels, 1)),
        rows % NUM_CLASSES,
        sfreq=128,
        ch_names=mirrored_channels(corpus.channels),
    )
    table = trials.table.assign(subject=(rows // corpus.trials).astype(str), num_samples=corpus.trial_samples)
    table["split"] = np.where(rows % 10, "train", "test")
    reader = functools.partial(np.broadcast_to, np.float32(0), (corpus.channels, corpus.trial_samples))
    trials = dataclasses.replace(trials, table=table, readers=[reader] * len(rows))
    folds = make_folds(table, "fixed" if corpus.crops else "loto", seed=0)
    folds = folds * (count or 5) if corpus.crops else folds[: count or None]  # EREMUS searches five learning rates.
    members = [Member(fold, 0, variant=str(index)) for index, fold in enumerate(folds)]
    module = build(model, (corpus.channels, corpus.samples), **({} if fast is None else {"fast": fast}))
    cropped = shape == "eremus"
    network = NetworkMethod(
        module, batch_size=corpus.batch, crops_per_trial=1 if cropped else None, rescale_crops=cropped, **settings
    )
    return network, Study.of(trials, Windowing(corpus.samples, corpus.samples)), members


def prepare_cohort(model: str, shape: str, count: int, placement: Placement, **options) -> tuple[NetworkMethod, Feed]:
    """Returns the network and the feed that `fit` would use."""
    network, study, members = describe_cohort(model, shape, count, placement=placement, **options)
    return network.on_devices(study, members)


def step_arguments(network: NetworkMethod, feed: Feed) -> tuple:
    """Returns arguments, or their shapes, for one member's `network.step`."""
    constants, zeros = network.constants(feed.members[0], feed), np.zeros(feed.batch_size, np.int32)
    batch = Batches(*[zeros] * 4, zeros == 0, np.int32(1))
    return feed.signal_shape(), constants, jax.eval_shape(network.init, constants), batch, np.float32(1e-3)


def lower_epoch(network: NetworkMethod, feed: Feed) -> jax.stages.Lowered:
    """Returns the trainer's epoch, lowered for the feed's devices. They need not be real."""
    layout, shape = feed.layout, (feed.chunk_steps or feed.steps["train"], feed.batch_size)
    constants, numbers = network.constants(feed.members[0], feed), np.zeros(shape, np.int32)
    member = (
        constants,
        jax.eval_shape(network.init, constants),
        Batches(*[numbers] * 4, numbers == 0, np.int32(0)),
        np.int32(1),
    )

    def on_devices(leaf, leading):
        return jax.ShapeDtypeStruct(leading, leaf.dtype, sharding=layout.sharding)

    members = jax.tree.map(lambda leaf: on_devices(leaf, (layout.width * len(layout.devices), *leaf.shape)), member)
    signal = jax.tree.map(
        lambda leaf: on_devices(leaf, (len(layout.devices) * len(leaf), *leaf.shape[1:])), feed.signal_shape()
    )
    return lift_network(network, layout)[1].lower(signal, *members)
