"""Drawing validation data from a fold's training data, in whole trials, whole people or contiguous blocks."""

import collections
from collections.abc import Hashable
from typing import Literal

import numpy as np

from eegjax.data.cache import digest
from eegjax.splits.columns import Columns, group_rows
from eegjax.splits.design import Rows

Unit = Literal["trials", "people", "blocks", "people and trials"]

_NUM_BLOCKS = 10

# Validation takes a share of each stratum, in whole units: stratum -> the unit's name -> its rows.
_Strata = dict[Hashable, dict[str, Rows]]


def _trials_by_person_and_class(columns: Columns, rows: Rows) -> _Strata:
    strata: _Strata = collections.defaultdict(dict)
    for row in rows:
        strata[columns.person[row], columns.label[row]][columns.trial[row]] = np.array([row])
    return strata


def _people_by_dataset(columns: Columns, rows: Rows) -> _Strata:
    people = group_rows(columns.person, rows)
    # Where these people have one class each, such as a diagnosis, validation needs people of each class.
    by_class = columns.design.is_trait or all(len(columns.classes(person_rows)) == 1 for person_rows in people.values())
    strata: _Strata = collections.defaultdict(dict)
    for person, person_rows in people.items():
        strata[columns.dataset[person_rows[0]], columns.usual_label[person_rows[0]] if by_class else None][person] = (
            person_rows
        )
    return strata


def _trials_by_person(columns: Columns, rows: Rows) -> _Strata:
    return {
        person: group_rows(columns.trial, person_rows)
        for person, person_rows in group_rows(columns.person, rows).items()
    }


def _blocks(columns: Columns, rows: Rows) -> _Strata:
    """Returns contiguous blocks of rows. Without subject ids, neighbouring rows are probably one person's."""
    return {None: {f"block {n}": block for n, block in enumerate(np.array_split(rows, _NUM_BLOCKS)) if len(block)}}


_STRATA = {"trials": _trials_by_person_and_class, "people": _people_by_dataset, "blocks": _blocks}


def draw_validation(columns: Columns, rows: Rows, unit: Unit, *, fraction: float, salt: str) -> Rows:
    """Returns about `fraction` of the rows. "people and trials" also holds out `fraction / 2` of the people."""
    if not fraction:
        return rows[:0]
    columns = columns.stratified_by(rows)
    if unit != "people and trials":
        return _draw(_STRATA[unit](columns, rows), columns.label, fraction=fraction, salt=salt)
    people = draw_validation(columns, rows, "people", fraction=fraction / 2, salt=salt)
    others = _trials_by_person(columns, np.setdiff1d(rows, people))
    return np.union1d(people, _draw(others, columns.label, fraction=fraction, salt=salt))


def _draw(strata: _Strata, labels: np.ndarray, *, fraction: float, salt: str) -> Rows:
    """Draws a fraction of each stratum's units: at least one, but never all, nor the last rows of a class."""
    chosen: list[int] = []
    remaining = collections.Counter(
        label for units in strata.values() for rows in units.values() for label in labels[rows].tolist()
    )
    for units in sorted(strata.values(), key=min):
        wanted = min(max(round(fraction * len(units)), 1), len(units) - 1)
        # Sorting by a hash shuffles the units independently of the order of the rows.
        for name in sorted(units, key=lambda name: digest(salt, name)):
            if not wanted:
                break
            taken = collections.Counter(labels[units[name]].tolist())
            if all(count < remaining[label] for label, count in taken.items()):
                chosen.extend(units[name])
                remaining -= taken
                wanted -= 1
    return np.array(sorted(chosen), dtype=int)
