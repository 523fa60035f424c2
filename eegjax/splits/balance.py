"""Keeping the number of each class's training trials the same, whichever class a fold tests on.

A fold that holds out a trial of one class has one fewer of that class to learn from. Its model then leans towards the
other classes, with class weights too, and meaningless labels score below chance.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from eegjax.data.cache import digest
from eegjax.data.targets import natural_order
from eegjax.splits.columns import Columns
from eegjax.splits.design import numbered, usual_labels
from eegjax.splits.protocols import Partition


def balance_partitions(
    columns: Columns, partitions: Sequence[Partition], held_out: str | None, *, seed: int
) -> Iterator[Partition]:
    """Yields the partitions with fewer training trials: a held-out trial takes one of each other class with it."""
    # A person with several classes is scored within one fold, where leaning to a class gains as much as it loses.
    if held_out is None or (held_out == "person" and not columns.design.is_trait):
        yield from partitions
        return
    pools = collections.defaultdict(list)
    for partition in partitions:
        pools[columns.pool[partition.test[0]]].append(partition)
    for alike in pools.values():
        yield from _balance_pool(columns, alike, held_out, seed)


def balance_stimuli(columns: Columns, partitions: Sequence[Partition], *, seed: int) -> Iterator[Partition]:
    """Yields the partitions with as many training stimuli of each class as the one that has fewest of that class."""
    stimuli = columns.design.groups["stimulus"]
    classes = usual_labels(columns.label, stimuli)[np.unique(stimuli, return_index=True)[1]]
    trained = [np.unique(stimuli[partition.train]) for partition in partitions]
    fewest = np.min([np.bincount(classes[shown], minlength=classes.max() + 1) for shown in trained], axis=0)
    for partition, shown in zip(partitions, trained, strict=True):
        drawn = np.random.default_rng(int(digest(seed, partition.name), 16)).permutation(shown)
        kept = np.concatenate([drawn[classes[drawn] == label][:count] for label, count in enumerate(fewest)])
        yield dataclasses.replace(partition, train=partition.train[np.isin(stimuli[partition.train], kept)])


def _balance_pool(columns: Columns, partitions: Sequence[Partition], held_out: str, seed: int) -> Iterator[Partition]:
    rows = columns.labelled(np.union1d(partitions[0].train, partitions[0].test))
    rows = np.array(sorted(rows, key=lambda row: natural_order(columns.trial[row])))
    # What is left out together: trials that got their label together, and that the protocol does not part.
    groups = numbered(columns.design.label_groups[rows], columns.design.groups[held_out][rows])
    first_rows = np.unique(groups, return_index=True)[1]
    classes = usual_labels(columns.label[rows], groups)[first_rows]
    # They come from the held-out trial's own session, or that session would lean to the other classes.
    strata = columns.design.strata(columns.label[rows], groups, rows)[first_rows]
    cells = numbered(strata, classes)
    in_cell, in_stratum = (numbers[:, None] == np.arange(numbers.max() + 1) for numbers in (cells, strata))

    trained = np.array([np.isin(rows[first_rows], partition.train) for partition in partitions])
    counts, tested_in = trained.astype(int) @ in_cell, ~trained @ in_stratum @ (in_stratum.T @ in_cell)
    for partition, kept, spare in zip(partitions, trained, (counts - counts.min(0)) * tested_in, strict=True):
        # At random: if the nearest in time went, the test trial's neighbours would tend to be of its own class. Blocks
        # that were labelled as a whole are the exception, because there the neighbours are always of another.
        order = np.random.default_rng(int(digest(seed, partition.name), 16)).permutation(len(kept))
        if held_out == "block" and (columns.design.label_level in ("block", "recording") or columns.design.version < 2):
            order = order[
                np.abs(order[:, None] - np.flatnonzero(~kept)).min(1, initial=len(kept)).argsort(kind="stable")
            ]
        for cell in np.flatnonzero(spare):
            kept[order[(kept & in_cell[:, cell])[order]][: spare[cell]]] = False
        if kept.any():
            yield dataclasses.replace(partition, train=np.sort(rows[kept[groups]]))
