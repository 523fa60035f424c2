"""Sorts the members of a stacked model by what they can share: their training set, or most of it."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from eegjax.splits.design import Groups, Rows
from eegjax.training.member import Member

# Up to here a training set is solved through its windows. It is fixed, so that no result depends on the machine.
MOST_WINDOWS = 5500
HALVES = "halves"

_POOL_GROWTH = 1.3  # Taking more than this out of a pool again would cost more than starting anew.
_MOST_TARGET_VALUES = 20_000_000


@dataclasses.dataclass
class Alike:
    """Members that differ only in their labels.

    Attributes:
        level: The key of `Fold.inner` that gives the inner folds, `HALVES` for those of each trial, or None.
    """

    members: list[Member]
    level: str | None


@dataclasses.dataclass
class Pool:
    """Training sets that have most of their trials in common, and the trials that any of them has."""

    sets: list[Alike]
    in_pool: np.ndarray
    fewest_windows: int

    @property
    def rows(self) -> Rows:
        return np.flatnonzero(self.in_pool)

    @property
    def is_large(self) -> bool:
        return self.fewest_windows > MOST_WINDOWS


def find_pools(
    members: Sequence[Member], labels: np.ndarray, counts: Int[np.ndarray, " trial"], num_classes: int
) -> Iterator[Pool]:
    """Yields pools that together hold each member once. `counts` is the number of windows in each trial."""
    sets: dict[tuple[object, ...], Alike] = {}
    for member in members:
        fold = member.fold
        level = _inner_level(
            inner_levels(member, len(counts)), fold.train, labels if fold.labels is None else fold.labels, counts
        )
        key = level, *(rows.tobytes() for rows in (fold.train, fold.validation, fold.test))
        sets.setdefault(key, Alike([], level)).members.append(member)
    pools: list[Pool] = []
    for alike in sets.values():
        in_set = np.zeros(len(counts), bool)
        in_set[alike.members[0].fold.train] = True
        own = Pool([alike], in_set, int(counts[in_set].sum()))
        if (pool := next((other for other in reversed(pools) if _can_share(other, own, counts)), None)) is None:
            pools.append(own)
        else:
            pool.sets.append(alike)
            pool.in_pool, pool.fewest_windows = pool.in_pool | in_set, min(pool.fewest_windows, own.fewest_windows)
    for pool in pools:
        yield from _by_labellings(pool, max(_MOST_TARGET_VALUES // (counts[pool.in_pool].sum() * num_classes), 1))


def inner_levels(member: Member, num_trials: int) -> dict[str, Groups]:
    """Returns the fold's inner levels. One that was made by hand leaves out trials."""
    return member.fold.inner or {"trial": np.arange(num_trials)}


def _can_share(first: Pool, second: Pool, counts: np.ndarray) -> bool:
    fewest = min(first.fewest_windows, second.fewest_windows)
    return first.is_large == second.is_large and counts[first.in_pool | second.in_pool].sum() <= _POOL_GROWTH * fewest


def _by_labellings(pool: Pool, most: int) -> Iterator[Pool]:
    """Yields the pool several times, if its labellings would not fit in memory together."""
    labellings = list(dict.fromkeys(id(own.fold.labels) for alike in pool.sets for own in alike.members))
    for first in range(0, len(labellings), most):
        chosen = set(labellings[first : first + most])
        sets = (
            Alike([own for own in alike.members if id(own.fold.labels) in chosen], alike.level) for alike in pool.sets
        )
        yield dataclasses.replace(pool, sets=[alike for alike in sets if alike.members])


def _inner_level(levels: dict[str, Groups], train: Rows, labels: np.ndarray, counts: np.ndarray) -> str | None:
    """Returns the coarsest level at which most classes are still there to learn when a group is left out."""
    classes, size = labels[train], labels.max() + 1
    for level, groups in levels.items():
        spread = np.bincount(np.unique(groups[train] * size + classes) % size)
        if (spread > 1).sum() > max(np.count_nonzero(spread) / 2, 1):
            return level
    return HALVES if counts[train].min() > 1 else None
