"""Sorts members by the work that they can share: they have the same training set, or sets that mostly overlap."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from eegjax.methods.method import Member
from eegjax.splits import Fold
from eegjax.splits.design import Groups
from eegjax.target import target_of

# Up to here each group of a training set is an inner fold. It is fixed, so that no result depends on the machine.
MOST_WINDOWS = 5500
HALVES = "halves"

_MOST_GROWTH = 1.3  # Of the union over its smallest set. Removing more rows from it would cost more than solving anew.
_MOST_TARGET_VALUES = 20_000_000


def find_overlaps(
    members: Sequence[Member], labels: np.ndarray, counts: Int[np.ndarray, " trial"], num_classes: int
) -> Iterator[list[list[Member]]]:
    """Yields lists of overlapping training sets. Each set is given as its members, which differ only in their labels.

    Args:
        counts: The number of windows in each trial.
    """
    sets: dict[tuple[object, ...], list[Member]] = {}
    for member in members:
        sides = (rows.tobytes() for rows in (member.fold.train, member.fold.validation, member.fold.test))
        sets.setdefault((inner_level(member.fold, labels, counts), *sides), []).append(member)
    overlaps: list[tuple[list[list[Member]], np.ndarray, int]] = []  # The sets, their union, and the smallest's size.
    for same_rows in sets.values():
        in_set = np.isin(np.arange(len(counts)), same_rows[0].fold.train)
        size = int(counts[in_set].sum())
        for index, (others, in_union, fewest) in reversed(list(enumerate(overlaps))):
            same_solver = (size > MOST_WINDOWS) == (fewest > MOST_WINDOWS)
            if same_solver and counts[in_union | in_set].sum() <= _MOST_GROWTH * min(fewest, size):
                overlaps[index] = [*others, same_rows], in_union | in_set, min(fewest, size)
                break
        else:
            overlaps.append(([same_rows], in_set, size))
    for overlap, in_union, _ in overlaps:
        # An overlap comes several times if all its labellings would not fit in memory together.
        most = max(_MOST_TARGET_VALUES // (counts[in_union].sum() * num_classes), 1)
        labellings = list(dict.fromkeys(id(member.fold.labels) for same_rows in overlap for member in same_rows))
        for first in range(0, len(labellings), most):
            chosen = set(labellings[first : first + most])
            kept = ([member for member in same_rows if id(member.fold.labels) in chosen] for same_rows in overlap)
            yield list(filter(None, kept))


def inner_levels(fold: Fold, num_trials: int) -> dict[str, Groups]:
    """Returns what the fold's inner folds may leave out. For a fold that was made by hand, that is trials."""
    return fold.inner or {"trial": np.arange(num_trials)}


def inner_level(fold: Fold, labels: np.ndarray, counts: np.ndarray) -> str | None:
    """Returns the coarsest level at which most classes are still there to learn when a group is left out.

    Failing that it is `HALVES`, for the two halves of each trial, or None for no inner folds.
    """
    labels = labels if fold.labels is None else fold.labels
    classes = target_of(labels).strata(labels[fold.train], 0 * fold.train)
    size = classes.max() + 1
    for level, groups in inner_levels(fold, len(counts)).items():
        spread = np.bincount(np.unique(groups[fold.train] * size + classes) % size)
        if (spread > 1).sum() > max(np.count_nonzero(spread) / 2, 1):
            return level
    return HALVES if counts[fold.train].min() > 1 else None
