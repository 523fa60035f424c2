"""Protocols: from a trial table to folds that keep every trial on one side."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from eegjax.data.cache import digest
from eegjax.data.targets import is_subject, natural_order
from eegjax.data.trials import ID_COLUMNS, UNLABELLED, Note
from eegjax.errors import UserError, require_choice

Rows = Int[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True)
class Fold:
    """The rows of the trial table that one model is trained, selected and tested on.

    Attributes:
        name: Made from ids and never from positions, so that seeds can derive from it.
    """

    name: str
    train: Rows
    validation: Rows
    test: Rows


class _Columns:
    """What protocols need of the trial table, as arrays: indexing pandas once per fold is slow."""

    def __init__(self, table: pd.DataFrame) -> None:
        ids = table[ID_COLUMNS].to_numpy()
        self.dataset = table["dataset"].to_numpy()
        self.person = np.array(["{}/subject {}".format(*row[:2]) for row in ids], dtype=object)
        self.trial = np.array(["{}/subject {}/session {}/trial {}".format(*row) for row in ids], dtype=object)
        self.label = table["label"].to_numpy()
        self.split = table["split"].to_numpy()
        self.rows = np.arange(len(table))

    def labelled(self, rows: Rows) -> Rows:
        return rows[self.label[rows] != UNLABELLED]

    def classes(self, rows: Rows) -> set[int]:
        return set(self.label[rows].tolist()) - {UNLABELLED}


@dataclasses.dataclass(frozen=True)
class _Partition:
    """A protocol's choice of test rows, and either the validation rows or the unit in which to draw them."""

    name: str
    train: Rows
    test: Rows
    validation: Rows | Literal["trials", "people"]


def _leave_one_trial_out(columns: _Columns) -> Iterator[_Partition]:
    if obstacle := _loto_obstacle(columns):
        raise UserError(f"Protocol 'loto' does not suit these data: {obstacle}. {_way_out(columns)}")
    for rows in _group(columns.person, columns.rows).values():
        for row in rows:
            others = columns.labelled(rows[rows != row])
            if len(others):
                yield _Partition(columns.trial[row], train=others, test=np.array([row]), validation="trials")


def _leave_one_subject_out(columns: _Columns) -> Iterator[_Partition]:
    if obstacle := _loso_obstacle(columns):
        raise UserError(f"Protocol 'loso' does not suit these data: {obstacle}. {_way_out(columns)}")
    for person, rows in _group(columns.person, columns.rows).items():
        yield _Partition(person, train=np.setdiff1d(columns.rows, rows), test=rows, validation="people")


def _fixed(columns: _Columns) -> Iterator[_Partition]:
    train, validation, test = (np.flatnonzero(columns.split == side) for side in ("train", "validation", "test"))
    for side, rows in [("test", test), ("training", columns.labelled(train))]:
        if not len(rows):
            raise UserError(
                f"Protocol 'fixed' finds no {side} subject among those loaded. Load more with data.subjects, "
                f"or name some but not all of them in protocol.test_subjects. {_way_out(columns)}"
            )
    name = f"{'+'.join(sorted(set(columns.dataset)))}/fixed"
    if len(validation):
        yield _Partition(name, train, test, validation)
    else:
        unseen = set(columns.person[test]).isdisjoint(columns.person[train])
        yield _Partition(name, train, test, "people" if unseen else "trials")


PROTOCOLS: dict[str, Callable[[_Columns], Iterable[_Partition]]] = {
    "loto": _leave_one_trial_out,
    "loso": _leave_one_subject_out,
    "fixed": _fixed,
}


def make_folds(
    table: pd.DataFrame,
    protocol: str,
    *,
    validation_fraction: float = 0.2,
    seed: int,
    test_subjects: Sequence[str] = (),
) -> list[Fold]:
    """Returns the protocol's folds in the order of their names, each checked for leaks.

    A fold's validation rows depend only on the seed, its name and its own rows outside the test set. Unlabelled trials
    may be tested on, but are never trained or validated on.

    Args:
        test_subjects: For `fixed`, the subjects to test on, in place of the table's `split` column.

    Raises:
        UserError: If the data cannot support the protocol.
    """
    require_choice("protocol", protocol, PROTOCOLS)
    if not 0 <= validation_fraction < 1:
        raise UserError(f"protocol.validation_fraction is {validation_fraction}. Give at least 0 and less than 1.")
    if len(test_subjects):
        if protocol != "fixed":
            raise UserError(f"Protocol {protocol!r} tests every subject. Use 'fixed', or empty protocol.test_subjects.")
        table = table.assign(split=np.where(is_subject(table, test_subjects), "test", "train"))
    columns = _Columns(table)
    if repeated := [trial for trial, count in collections.Counter(columns.trial).items() if count > 1]:
        raise UserError(f"{repeated[0]} is listed twice, so it could be on both sides. Give each trial its own id.")

    folds = []
    for partition in PROTOCOLS[protocol](columns):
        train = columns.labelled(partition.train)
        if isinstance(partition.validation, str):
            strata = _STRATA[partition.validation](columns, train)
            salt = digest(seed, partition.name)
            validation = _draw_validation(strata, columns.label, fraction=validation_fraction, salt=salt)
        else:
            validation = columns.labelled(partition.validation)
        fold = Fold(partition.name, np.setdiff1d(train, validation), validation, partition.test)
        _check_fold(columns, fold)
        folds.append(fold)
    return sorted(folds, key=lambda fold: natural_order(fold.name))


def check_fold(table: pd.DataFrame, fold: Fold) -> None:
    """Raises a `UserError` if the fold uses a trial twice, by row or by id, or has nothing to train or test on."""
    _check_fold(_Columns(table), fold)


def fold_notes(table: pd.DataFrame, folds: Sequence[Fold]) -> list[Note]:
    """Returns what a reader of the scores should know about these folds."""
    columns = _Columns(table)
    used = {row for fold in folds for rows in (fold.train, fold.validation, fold.test) for row in rows.tolist()}
    notes = [
        Note(
            "warning",
            "Folds are tested on a class that their training trials lack.",
            sum(not columns.classes(fold.test) <= columns.classes(fold.train) for fold in folds),
        ),
        Note(
            "warning",
            "Folds have no validation trials to choose an epoch on.",
            sum(not len(fold.validation) for fold in folds),
        ),
        Note("skipped", "Trials are in no fold of this protocol.", len(table) - len(used)),
    ]
    return [note for note in notes if note.count]


def _check_fold(columns: _Columns, fold: Fold) -> None:
    side_of: dict[str, str] = {}
    for side, rows in [("training", fold.train), ("validation", fold.validation), ("test", fold.test)]:
        if not len(rows):
            if side == "validation":
                continue
            raise UserError(f"Fold {fold.name!r} has no {side} trials.")
        if np.min(rows) < 0 or np.max(rows) >= len(columns.rows):
            raise UserError(f"Fold {fold.name!r} has {side} rows outside the table of {len(columns.rows)} trials.")
        for trial in columns.trial[rows]:
            if trial in side_of:
                raise UserError(
                    f"Fold {fold.name!r} has {trial} in its {side_of[trial]} set and again in its {side} set. "
                    "Use each trial once, under an id of its own."
                )
            side_of[trial] = side


def _loto_obstacle(columns: _Columns) -> str | None:
    people = _group(columns.person, columns.labelled(columns.rows)).values()
    mixed = [rows for rows in people if len(columns.classes(rows)) > 1]
    if not mixed:
        return "nobody has trials of two classes"
    if all(len(rows) == len(columns.classes(rows)) for rows in mixed):
        return "each class has one trial per person, so the class left out would never be trained on"
    return None


def _loso_obstacle(columns: _Columns) -> str | None:
    classes = [columns.classes(rows) for rows in _group(columns.person, columns.labelled(columns.rows)).values()]
    if len(classes) < 2:
        return "it needs labelled trials of at least two people"
    if sum(map(len, classes)) == len(columns.classes(columns.rows)):
        return "no two people share a class, so the class left out would never be trained on"
    return None


def _way_out(columns: _Columns) -> str:
    if not _loso_obstacle(columns):
        return "These data suit protocol.name='loso'."
    if not _loto_obstacle(columns):
        return "These data suit protocol.name='loto'."
    return "Load more people for 'loso', or more trials of each class for 'loto'."


def _group(keys: np.ndarray, rows: Rows) -> dict[str, Rows]:
    groups = collections.defaultdict(list)
    for row in rows:
        groups[keys[row]].append(row)
    return {key: np.array(members) for key, members in groups.items()}


# Validation takes a share of each stratum, in whole units: stratum -> the unit's name -> its rows.
_Strata = dict[Hashable, dict[str, Rows]]


def _trials_by_person_and_class(columns: _Columns, rows: Rows) -> _Strata:
    strata: _Strata = collections.defaultdict(dict)
    for row in rows:
        strata[columns.person[row], columns.label[row]][columns.trial[row]] = np.array([row])
    return strata


def _people_by_dataset(columns: _Columns, rows: Rows) -> _Strata:
    people = _group(columns.person, rows)
    # Where the class is a trait of the person, such as a diagnosis, validation needs people of each class.
    by_class = all(len(columns.classes(own)) == 1 for own in people.values())
    strata: _Strata = collections.defaultdict(dict)
    for person, own in people.items():
        strata[columns.dataset[own[0]], columns.label[own[0]] if by_class else None][person] = own
    return strata


_STRATA = {"trials": _trials_by_person_and_class, "people": _people_by_dataset}


def _draw_validation(strata: _Strata, labels: np.ndarray, *, fraction: float, salt: str) -> Rows:
    """Returns the rows of a fraction of each stratum's units: at least one, never all, and never a class's last."""
    chosen: list[int] = []
    remaining = collections.Counter(
        label for units in strata.values() for rows in units.values() for label in labels[rows].tolist()
    )
    for units in sorted(strata.values(), key=min):
        wanted = min(max(round(fraction * len(units)), 1), len(units) - 1) if fraction else 0
        # Ranking by a digest is a shuffle that no order of the rows can change.
        for name in sorted(units, key=lambda name: digest(salt, name)):
            if not wanted:
                break
            taken = collections.Counter(labels[units[name]].tolist())
            if all(count < remaining[label] for label, count in taken.items()):
                chosen.extend(units[name])
                remaining -= taken
                wanted -= 1
    return np.array(sorted(chosen), dtype=int)
