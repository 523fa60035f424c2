"""The user's own folds, from a scikit-learn splitter or as pairs of window indices, as a protocol like ours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from eegjax.data.cache import digest
from eegjax.data.trials import describe_trial
from eegjax.errors import UserError, explaining
from eegjax.splits.audit import LeakError
from eegjax.splits.columns import Columns
from eegjax.splits.design import Design, Rows, Sides, is_split, stimulus_numbers
from eegjax.splits.protocols import Partition, Protocol

Indices = Int[np.ndarray, " window"]
Pairs = list[tuple[Indices, Indices]]

_WHOLE_TRIALS = "Keep trials whole: name a protocol, or give a splitter such as GroupKFold with groups='trial'."


def wants_groups(splitter: Any) -> bool:
    """Returns whether a splitter takes groups. scikit-learn's own say so, and warn of groups that they ignore."""
    if hasattr(splitter, "get_metadata_routing"):
        return bool(splitter.get_metadata_routing().consumes("split", ["groups"]))
    return hasattr(splitter, "split")


def window_pairs(protocol: Any, x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Pairs:
    """Returns each fold's training and test windows, as checked indices."""
    if hasattr(protocol, "split"):
        with explaining(f"The splitter {type(protocol).__name__} fails"):
            protocol = list(protocol.split(x, y, groups) if wants_groups(protocol) else protocol.split(x, y))
    with explaining(f"Give a protocol's name, a splitter, or (train, test) pairs of indices of the {len(y)} windows"):
        pairs = [(_indices(train, len(y)), _indices(test, len(y))) for train, test in protocol]
    if not pairs:
        raise UserError("There are no folds. A generator gives its folds only once, so make a list of them.")
    return pairs


def given_protocol(pairs: Pairs, trial_of: Rows, table: pd.DataFrame, design: Design) -> tuple[Protocol, list[str]]:
    """Returns the protocol of these folds and their names, given each window's trial. It refuses a split trial."""
    sides = [_trials(number, pair, trial_of, table) for number, pair in enumerate(pairs, start=1)]
    names, held_out = _names(Columns(table, design), sides), _held_out(sides, table, design)

    def divide(columns: Columns, num_folds: int) -> Iterator[Partition]:
        for name, (train, test) in zip(names, sides, strict=True):
            yield Partition(name, train, test, validation="people" if held_out == "person" else "trials")

    return Protocol(divide, held_out, new_stimuli=held_out == "person" and _holds_stimuli_out(sides, table)), names


def _indices(given: Any, count: int) -> Indices:
    if (indices := np.arange(count)[np.asarray(given) if np.size(given) else []]).ndim != 1:
        raise ValueError("Each side of a fold is a list of indices, or a mask.")
    return indices


def _trials(number: int, pair: tuple[Indices, Indices], trial_of: Rows, table: pd.DataFrame) -> tuple[Rows, Rows]:
    train, test = (np.unique(trial_of[side]) for side in pair)
    if len(shared := np.intersect1d(train, test)):
        raise LeakError(
            f"Fold {number} trains and tests on windows of the same trials ({len(shared)}, such as "
            f"{describe_trial(table.iloc[shared[0]])}). A model would score well by recognising them. {_WHOLE_TRIALS}"
        )
    for side, rows in zip(pair, (train, test), strict=True):
        if not np.array_equal(np.sort(side), np.flatnonzero(np.isin(trial_of, rows))):
            raise UserError(f"Fold {number} repeats a window, or takes only part of a trial. {_WHOLE_TRIALS}")
    return train, test


def _names(columns: Columns, sides: Sides) -> list[str]:
    """A fold that tests on one trial or person is named as ours is, so that it gets the same random numbers."""
    digests = [digest([sorted(columns.trial[rows]) for rows in pair])[:8] for pair in sides]
    # A random splitter can draw the same fold again.
    digests = [
        f"{key} ({digests[:place].count(key) + 1})" if key in digests[:place] else key
        for place, key in enumerate(digests)
    ]

    def tested(train: Rows, test: Rows) -> str:
        if len(people := set(columns.person[test])) == 1 and people.isdisjoint(columns.person[train]):
            return people.pop()
        return columns.trial[test[0]] if len(test) == 1 else ""

    plain = [tested(*pair) for pair in sides]
    return [
        name if name and plain.count(name) == 1 else f"{name} split {key}".strip()
        for name, key in zip(plain, digests, strict=True)
    ]


def _held_out(sides: Sides, table: pd.DataFrame, design: Design) -> str:
    if (level := design.coarsest_apart(sides)) in ("person", "session"):
        return level
    if _holds_stimuli_out(sides, table):
        return "stimulus"
    return level if design.groups[level].max() + 1 < len(table) else "trial"


def _holds_stimuli_out(sides: Sides, table: pd.DataFrame) -> bool:
    stimuli = stimulus_numbers(table)
    return not is_split(stimuli, sides) and any(len(np.unique(stimuli[test])) < len(test) for _, test in sides)
