"""Keeping the mix of training labels the same, whichever labels a fold tests on.

A fold that holds out a trial of one class has one fewer of that class to learn from. Its model then leans towards the
other classes, with class weights too, and meaningless labels score below chance. In the same way, holding out a high
rating lowers the training mean.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from eegjax.data.cache import digest
from eegjax.data.targets import natural_order
from eegjax.splits.columns import Columns
from eegjax.splits.design import numbered
from eegjax.splits.protocols import Partition


def balance_partitions(
    columns: Columns, partitions: Sequence[Partition], held_out: str | None, *, seed: int
) -> Iterator[Partition]:
    """Yields the partitions with fewer training trials: a held-out trial takes one of each other class with it."""
    # A person with several classes is scored within one fold, where leaning to a class gains as much as it loses.
    if held_out is None or (held_out == "person" and not columns.design.is_trait):
        yield from partitions
        return
    for alike in _by_pool(columns, partitions):
        yield from _balance_pool(columns, alike, held_out, seed)


def balance_stimuli(columns: Columns, partitions: Sequence[Partition], *, seed: int) -> Iterator[Partition]:
    """Yields the partitions with fewer training stimuli, as `balance_partitions` does for trials."""
    stimuli = columns.design.groups["stimulus"]
    labels = columns.target.usual(columns.value, stimuli)[np.unique(stimuli, return_index=True)[1]]
    shown = [np.unique(stimuli[partition.train]) for partition in partitions]
    orders = [
        _generator(seed, partition).permutation(clips)[::-1] for partition, clips in zip(partitions, shown, strict=True)
    ]
    trained = np.array([np.isin(np.arange(len(labels)), clips) for clips in shown])
    balanced = columns.target.balanced(labels, np.zeros(len(labels), int), trained, orders)
    for partition, kept in zip(partitions, balanced, strict=True):
        yield dataclasses.replace(partition, train=partition.train[kept[stimuli[partition.train]]])


def balance_sessions(columns: Columns, partitions: Sequence[Partition], *, seed: int) -> Iterator[Partition]:
    """Yields partitions of one session each, with the same number of each class in all of a person's training sets.

    A class that is rare in a session's first trials is common in its last, and the person's score pools the sessions.
    """
    for alike in _by_pool(columns, partitions):
        rows = np.concatenate([partition.train for partition in alike])
        trained = np.array([np.isin(rows, partition.train) for partition in alike])
        orders = [_generator(seed, partition).permutation(len(rows)) for partition in alike]
        balanced = columns.target.balanced(columns.value[rows], np.zeros(len(rows), int), trained, orders)
        for partition, kept in zip(alike, balanced, strict=True):
            if kept.any():
                yield dataclasses.replace(partition, train=rows[kept])


def _by_pool(columns: Columns, partitions: Sequence[Partition]) -> list[list[Partition]]:
    pools = collections.defaultdict(list)
    for partition in partitions:
        pools[columns.pool[partition.test[0]]].append(partition)
    return list(pools.values())


def _generator(seed: int, partition: Partition) -> np.random.Generator:
    return np.random.default_rng(int(digest(seed, partition.name), 16))


def _balance_pool(columns: Columns, partitions: Sequence[Partition], held_out: str, seed: int) -> Iterator[Partition]:
    rows = columns.labelled(np.union1d(partitions[0].train, partitions[0].test))
    rows = np.array(sorted(rows, key=lambda row: natural_order(columns.trial[row])))
    # What is left out together: trials that got their label together, and that the protocol does not part.
    groups = numbered(columns.design.label_groups[rows], columns.design.groups[held_out][rows])
    first_rows = np.unique(groups, return_index=True)[1]
    labels = columns.target.usual(columns.value[rows], groups)[first_rows]
    # They come from the held-out trial's own session, or that session would lean to the other classes.
    strata = columns.design.strata(columns.value[rows], groups, rows)[first_rows]
    trained = np.array([np.isin(rows[first_rows], partition.train) for partition in partitions])

    def order_of(partition: Partition, kept: np.ndarray) -> np.ndarray:
        # At random: if the nearest in time went, the test trial's neighbours would tend to be of its own class. Blocks
        # that were labelled as a whole are the exception, because there the neighbours are always of another.
        order = _generator(seed, partition).permutation(len(kept))
        if held_out == "block" and (columns.design.label_level in ("block", "recording") or columns.design.version < 2):
            distances = np.abs(order[:, None] - np.flatnonzero(~kept)).min(1, initial=len(kept))
            return order[distances.argsort(kind="stable")]
        return order

    balanced = columns.target.balanced(labels, strata, trained, list(map(order_of, partitions, trained)))
    for partition, kept in zip(partitions, balanced, strict=True):
        if kept.any():
            yield dataclasses.replace(partition, train=np.sort(rows[kept[groups]]))
