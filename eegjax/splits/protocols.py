"""The cross-validation protocols: how each splits the trials, and which data it refuses."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.data.targets import natural_order
from eegjax.errors import UserError, require_choice
from eegjax.splits.columns import Columns, group_rows, without
from eegjax.splits.design import Rows, numbered
from eegjax.splits.validation import Unit

_MOST_SKETCHED_FOLDS = 32


@dataclasses.dataclass(frozen=True)
class Partition:
    """One train/test split. `validation` is either given rows, or the unit in which to draw them from `train`."""

    name: str
    train: Rows
    test: Rows
    validation: Rows | Unit


def _leave_one_trial_out(columns: Columns, num_folds: int) -> Iterator[Partition]:
    _refuse("loto", _loto_obstacle(columns), columns)
    return _leave_out(columns, columns.trial)


def _trial_kfold(columns: Columns, num_folds: int) -> Iterator[Partition]:
    _refuse("trial_kfold", _loto_obstacle(columns), columns)
    names = np.empty(len(columns.rows), object)
    for pool, rows in group_rows(columns.pool, columns.rows).items():
        rows = np.array(sorted(rows, key=lambda row: natural_order(columns.trial[row])))
        names[rows] = [f"{pool}/fold {number}" for number in _deal(columns.label[rows], num_folds)]
    return _leave_out(columns, names)


def _chronological(columns: Columns, train_trials: int) -> Iterator[Partition]:
    """Trains a model for each session on its first trials. In identification, it has those of all people."""
    sessions, partitions = columns.design.groups["session"], []
    is_early = np.zeros(len(columns.rows), bool)
    for rows in group_rows(sessions, columns.rows_in_time).values():
        is_early[rows[:train_trials]] = True
    if is_early.all():
        raise UserError(
            f"protocol.train_trials is {train_trials}, which leaves nothing to test: the longest session has "
            f"{np.bincount(sessions).max()} trials. Give fewer."
        )
    for name, rows in group_rows(columns.pool + "/session " + columns.session, columns.rows).items():
        if len(train := columns.labelled(rows[is_early[rows]])) and len(test := rows[~is_early[rows]]):
            partitions.append(Partition(name, train, test, validation="trials"))
    _require_classes_to_learn(columns, CHRONOLOGICAL, "session's later trials", partitions)
    return iter(partitions)


def _cross_session(columns: Columns, num_folds: int) -> Iterator[Partition]:
    return _leave_out_values(columns, "cross_session", "session", columns.session)


def _cross_block(columns: Columns, num_folds: int) -> Iterator[Partition]:
    names = np.empty(len(columns.rows), object)
    for rows in group_rows(columns.design.groups["block"], columns.rows).values():
        names[rows] = "from " + min(columns.trial[rows], key=natural_order).removeprefix(f"{columns.pool[rows[0]]}/")
    return _leave_out_values(columns, "cross_block", "block", names)


def _cross_stimulus(columns: Columns, num_folds: int) -> Iterator[Partition]:
    _refuse("cross_stimulus", _unknown_stimuli(columns), columns)
    return _leave_out_values(columns, "cross_stimulus", "stimulus", columns.stimulus)


def _leave_out_values(columns: Columns, protocol: str, what: str, values: np.ndarray) -> Iterator[Partition]:
    partitions = list(_leave_out(columns, columns.pool + f"/{what} " + values))
    if not partitions:
        _refuse(protocol, f"nobody has more than one {what}", columns)
    _require_classes_to_learn(columns, protocol, what, partitions)
    return iter(partitions)


def _require_classes_to_learn(columns: Columns, protocol: str, what: str, partitions: Sequence[Partition]) -> None:
    if not any(
        len(columns.classes(partition.train)) > 1 and columns.classes(partition.train) & columns.classes(partition.test)
        for partition in partitions
    ):
        _refuse(protocol, f"leaving out a {what} leaves one class, or none of the classes to be tested", columns)


def _leave_out(columns: Columns, names: np.ndarray) -> Iterator[Partition]:
    """Yields a leave-one-group-out split within each pool, where `names` gives each row's group."""
    for rows in group_rows(columns.pool, columns.rows).values():
        for name, test in _test_sets(columns, names, rows).items():
            if len(train := columns.labelled(without(rows, test))):
                yield Partition(name, train, test, validation="trials")


def _test_sets(columns: Columns, names: np.ndarray, rows: Rows) -> dict[str, Rows]:
    """Returns each group's rows. A sketch divides many groups by each bit of their numbers, which parts any two."""
    groups = group_rows(names, rows)
    if not columns.is_sketch or len(groups) <= _MOST_SKETCHED_FOLDS:
        return groups
    numbers, bits = numbered(names[rows]), range((len(groups) - 1).bit_length())
    return {f"{names[rows[0]]}/{bit}={side}": rows[numbers >> bit & 1 == side] for bit in bits for side in (0, 1)}


def _leave_one_subject_out(columns: Columns, num_folds: int) -> Iterator[Partition]:
    _refuse("loso", _loso_obstacle(columns), columns)
    for person, rows in _test_sets(columns, columns.person, columns.rows).items():
        yield Partition(person, train=without(columns.rows, rows), test=rows, validation="people")


def _subject_kfold(columns: Columns, num_folds: int) -> Iterator[Partition]:
    _refuse("subject_kfold", _loso_obstacle(columns), columns)
    for number, test in _groups_of_people(columns, num_folds).items():
        yield Partition(f"{columns.corpus}/fold {number}", np.setdiff1d(columns.rows, test), test, "people")


def _cross_subject_stimulus(columns: Columns, num_folds: int) -> Iterator[Partition]:
    """Tests each group of people on each group of stimuli, after training on the other people's other stimuli."""
    name = "cross_subject_stimulus"
    _refuse(name, _unknown_stimuli(columns) or _loso_obstacle(columns), columns)
    by_stimulus = group_rows(columns.dataset + "/" + columns.stimulus, columns.rows)
    stimuli = [by_stimulus[stimulus] for stimulus in sorted(by_stimulus, key=natural_order)]
    classes = np.array([columns.usual_label[rows[0]] if columns.design.by_stimulus else 0 for rows in stimuli])
    partitions = []
    for (first, people), (second, shown) in itertools.product(
        _groups_of_people(columns, num_folds).items(), _dealt_rows(stimuli, classes, num_folds).items()
    ):
        if len(test := np.intersect1d(people, shown)):
            train = np.setdiff1d(columns.rows, np.union1d(people, shown))
            partitions.append(Partition(f"{columns.corpus}/people {first}/stimuli {second}", train, test, "people"))
    _require_classes_to_learn(columns, name, "stimulus", partitions)
    return iter(partitions)


def _groups_of_people(columns: Columns, num_folds: int) -> dict[int, Rows]:
    by_person = group_rows(columns.person, columns.rows)
    people = [by_person[person] for person in sorted(by_person, key=natural_order)]
    classes = np.array([columns.usual_label[rows[0]] if columns.design.is_trait else 0 for rows in people])
    return _dealt_rows(people, classes, num_folds)


def _dealt_rows(items: Sequence[Rows], classes: np.ndarray, num_folds: int) -> dict[int, Rows]:
    numbers = _deal(classes, num_folds)
    return {
        number: np.sort(np.concatenate(list(itertools.compress(items, numbers == number))))
        for number in np.unique(numbers)
    }


def _deal(classes: np.ndarray, num_folds: int) -> np.ndarray:
    """Returns each item's stratified fold, from 1. There is no shuffling, as trials close in time are correlated."""
    num_folds = min(num_folds, int(np.unique(classes, return_counts=True)[1].max()))
    if num_folds < 2:
        return np.arange(len(classes)) + 1
    from sklearn.model_selection import StratifiedKFold  # It is slow to import, and most protocols do without.

    numbers = np.zeros(len(classes), int)
    with warnings.catch_warnings():
        # A class with fewer members than folds is reported by `fold_notes` where it matters.
        warnings.simplefilter("ignore", UserWarning)
        for number, (_, test) in enumerate(StratifiedKFold(num_folds).split(classes, classes), start=1):
            numbers[test] = number
    return numbers


def _fixed(columns: Columns, num_folds: int) -> Iterator[Partition]:
    train, validation, test = (np.flatnonzero(columns.split == side) for side in ("train", "validation", "test"))
    for side, rows in [("test", test), ("training", columns.labelled(train))]:
        if not len(rows):
            raise UserError(
                f"Protocol 'fixed' finds no {side} subject among those loaded. Load more with data.subjects, "
                f"or name some but not all of them in protocol.test_subjects. {_way_out(columns)}"
            )
    if columns.design.identification and not columns.classes(test) <= columns.classes(train):
        _refuse("fixed", "its test people are not trained on, so they cannot be identified", columns)
    unit = _validation_unit(columns, train, test)
    yield Partition(f"{columns.corpus}/fixed", train, test, validation if len(validation) else unit)


def _validation_unit(columns: Columns, train: Rows, test: Rows) -> Unit:
    """Returns what to hold out for validation, such as people or trials, so that it resembles the test set."""
    if columns.anonymous[train].any():
        return "blocks"
    if columns.design.identification:
        return "trials"
    if {"test_trial", "test_subject"} <= set(columns.subset[test]):
        return "people and trials"
    return "people" if set(columns.person[test]).isdisjoint(columns.person[train]) else "trials"


class Protocol(NamedTuple):
    """A function that splits the trials, and the level that it holds out: None if that depends on the data.

    Attributes:
        divide: Its number is `num_folds`, or for `CHRONOLOGICAL` the trials to train on.
        new_stimuli: Whether it holds out stimuli besides: None if that depends on the data.
    """

    divide: Callable[[Columns, int], Iterable[Partition]]
    holds_out: str | None
    new_stimuli: bool | None = False


CHRONOLOGICAL = "chronological"
CUSTOM = "custom"  # The `protocol.name` that is stored for the user's own folds.
PROTOCOLS = {
    "loto": Protocol(_leave_one_trial_out, "trial"),
    "loso": Protocol(_leave_one_subject_out, "person"),
    "fixed": Protocol(_fixed, None),
    "trial_kfold": Protocol(_trial_kfold, "trial"),
    "subject_kfold": Protocol(_subject_kfold, "person"),
    CHRONOLOGICAL: Protocol(_chronological, "trial", new_stimuli=None),
    "cross_session": Protocol(_cross_session, "session"),
    "cross_block": Protocol(_cross_block, "block"),
    "cross_stimulus": Protocol(_cross_stimulus, "stimulus"),
    "cross_subject_stimulus": Protocol(_cross_subject_stimulus, "person", new_stimuli=True),
}


def find_protocol(protocol: str | Protocol) -> Protocol:
    """Returns the protocol of a name. The user's own folds are one already."""
    if isinstance(protocol, Protocol):
        return protocol
    require_choice("protocol", protocol, PROTOCOLS)
    return PROTOCOLS[protocol]


def _refuse(protocol: str, obstacle: str | None, columns: Columns) -> None:
    if obstacle:
        message = f"Protocol {protocol!r} does not suit these data: {obstacle}. {_way_out(columns)}"
        raise UserError(columns.target.worded(message))


def _unknown_stimuli(columns: Columns) -> str | None:
    hint = "the stimulus of some trials is unknown (for your own files, data.columns names its column: stimulus=NAME)"
    return hint if (columns.stimulus == "").any() else None


def _loto_obstacle(columns: Columns) -> str | None:
    pools = group_rows(columns.pool, columns.labelled(columns.rows)).values()
    mixed = [rows for rows in pools if len(columns.classes(rows)) > 1]
    if not mixed:
        return "nobody has trials of two classes"
    if all(len(rows) == len(columns.classes(rows)) for rows in mixed):
        return "each class has one trial per person, so the class left out would never be trained on"
    return None


def _loso_obstacle(columns: Columns) -> str | None:
    classes = [columns.classes(rows) for rows in group_rows(columns.person, columns.labelled(columns.rows)).values()]
    if len(classes) < 2:
        return "it needs labelled trials of at least two people"
    if sum(map(len, classes)) == len(columns.classes(columns.rows)):
        return "no two people share a class, so the class left out would never be trained on"
    return None


def _way_out(columns: Columns) -> str:
    if not _loso_obstacle(columns):
        return "These data suit protocol.name='loso'."
    if not _loto_obstacle(columns) and not columns.design.is_trait:
        return "These data suit protocol.name='loto' or 'trial_kfold'."
    return "Load more people for 'loso', or more trials of each class for 'loto'."
