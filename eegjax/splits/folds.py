"""Making folds, and refusing those that leak."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegjax.data.cache import digest
from eegjax.data.targets import is_subject, natural_order
from eegjax.data.trials import UNLABELLED, Note
from eegjax.errors import UserError
from eegjax.splits.balance import balance_partitions, balance_sessions, balance_stimuli
from eegjax.splits.columns import Columns, without
from eegjax.splits.design import Design, Groups, Rows, is_split, stimulus_numbers
from eegjax.splits.protocols import CHRONOLOGICAL, CUSTOM, Protocol, find_protocol
from eegjax.splits.validation import Unit, draw_validation
from eegjax.target import Classes, target_of

_MOST_TRIALS_IN_FULL = 200


@dataclasses.dataclass(frozen=True)
class Fold:
    """The rows of the trial table that one model is trained, selected and tested on.

    Attributes:
        name: Made from ids and never from positions, so that seeds can derive from it.
        labels: Each row's label, where those are not the table's, as in a permutation test.
        inner: For a model that cross-validates within its training trials: each row's group at the levels that it may
            leave out, the best first.
        withheld: The rows that were left out of training to balance the classes.
    """

    name: str
    train: Rows
    validation: Rows
    test: Rows
    labels: np.ndarray | None = None
    inner: dict[str, Groups] = dataclasses.field(default_factory=dict, repr=False)
    withheld: Rows = dataclasses.field(default_factory=lambda: np.empty(0, int), repr=False)

    @property
    def labelled(self) -> Rows:
        """The rows whose labels a model may read."""
        return np.concatenate([self.train, self.validation])

    @property
    def rows(self) -> Rows:
        """The rows of all three sides."""
        return np.concatenate([self.train, self.validation, self.test])

    def labels_in(self, table: pd.DataFrame) -> np.ndarray:
        """Returns each row's label."""
        return table["label"].to_numpy() if self.labels is None else self.labels


def make_folds(
    table: pd.DataFrame,
    protocol: str | Protocol,
    *,
    validation_fraction: float = 0.2,
    seed: int,
    test_subjects: Sequence[str] = (),
    num_folds: int = 5,
    train_trials: int | None = None,
    design: Design | None = None,
    balance: bool = False,
    allow_confounded: bool = False,
    sketch: bool = False,
) -> list[Fold]:
    """Returns the protocol's folds, each checked for leaks. Those of a named one are in the order of their names.

    A fold's validation rows depend only on the seed, its name and its own rows outside the test set. Unlabelled trials
    may be tested on, but are never trained or validated on.

    Args:
        test_subjects: For `fixed`, the subjects to test on, in place of the table's `split` column.
        num_folds: For the k-fold protocols. Fewer are made where no class has that many trials or people.
        train_trials: For `chronological`, how many of each session's trials are trained on.
        design: The table's, if it is known already or the classes are the people.
        balance: Whether to leave training trials out, so that holding a class out does not make it rarer in training.
        allow_confounded: Whether people may be on both sides of a fold although the label is a trait of theirs.
        sketch: Whether the folds only serve to tell if the protocol suits. Of a large table, a few then stand for many:
            they part the same trials, and are neither balanced nor validated.

    Raises:
        UserError: If the data cannot support the protocol.
    """
    (divide, held_out, new_stimuli), protocol = (
        find_protocol(protocol),
        protocol if isinstance(protocol, str) else CUSTOM,
    )
    _check_fraction(validation_fraction)
    if num_folds < 2:
        raise UserError(f"protocol.num_folds is {num_folds}. Give at least 2.")
    if protocol == CHRONOLOGICAL:
        if train_trials is None or train_trials < 1:
            raise UserError(
                f"Protocol {protocol!r} trains on each session's first trials. Give their number, such as 9, as "
                "protocol.train_trials."
            )
        num_folds = train_trials
    if len(test_subjects):
        if protocol != "fixed":
            raise UserError(f"Protocol {protocol!r} tests every subject. Use 'fixed', or empty protocol.test_subjects.")
        table = table.assign(split=np.where(is_subject(table, test_subjects), "test", "train"))
    columns = Columns(table, design or Design.of(table))
    if sketch and len(table) > _MOST_TRIALS_IN_FULL:
        columns.is_sketch, balance, validation_fraction = True, False, 0
    if repeated := [trial for trial, count in collections.Counter(columns.trial).items() if count > 1]:
        raise UserError(f"{repeated[0]} is listed twice, so it could be on both sides. Give each trial its own id.")

    if protocol != "fixed" and columns.anonymous[columns.labelled(columns.rows)].any():
        raise UserError(f"Protocol {protocol!r} needs subject ids, and these trials have none. Use 'fixed'.")

    if len(columns.classes(columns.rows)) < 2:
        message = "All labelled trials have the same class, so there is nothing to classify. Add another class."
        raise UserError(columns.target.worded(message))
    if columns.design.is_trait and not allow_confounded:
        _require_people_apart(columns, protocol, held_out)

    folds, partitions = [], list(divide(columns, num_folds))
    available = {partition.name: columns.labelled(partition.train) for partition in partitions}
    # Ratings of one stimulus are never quite equal, so for numbers the stimuli's middle ratings are balanced.
    of_stimuli = columns.design.by_stimulus or not (isinstance(columns.target, Classes) or columns.design.is_trait)
    if protocol == CHRONOLOGICAL:
        if balance and isinstance(columns.target, Classes):  # The score of a number leaves out each session's mean.
            partitions = list(balance_sessions(columns, partitions, seed=seed))
    elif balance and new_stimuli and of_stimuli:
        partitions = list(balance_stimuli(columns, partitions, seed=seed))
    elif balance:
        partitions = list(balance_partitions(columns, partitions, held_out, seed=seed))
    if not partitions:
        raise UserError(
            f"With the classes balanced, no fold of {protocol!r} has trials left to train on. Add more of the rarest "
            "class, or choose another protocol."
        )
    for partition in partitions:
        train = columns.labelled(partition.train)
        if isinstance(partition.validation, str):
            salt = digest(seed, partition.name)
            validation = draw_validation(columns, train, partition.validation, fraction=validation_fraction, salt=salt)
        else:
            validation = columns.labelled(partition.validation)
        inner = columns.design.inner_levels(held_out or columns.design.coarsest_apart([(train, partition.test)]))
        sides = without(train, validation), validation, partition.test
        fold = Fold(partition.name, *sides, inner=inner, withheld=without(available[partition.name], train))
        check_fold(columns, fold)
        folds.append(fold)
    return folds if protocol == CUSTOM else sorted(folds, key=lambda fold: natural_order(fold.name))


def design_under(design: Design, protocol: str | Protocol, folds: Sequence[Fold], table: pd.DataFrame) -> Design:
    """Returns the design with what the protocol's folds add to it."""
    sides, (_, held_out, new_stimuli) = [(fold.labelled, fold.test) for fold in folds], find_protocol(protocol)
    if new_stimuli is None:
        stimuli = stimulus_numbers(table)
        new_stimuli = bool(stimuli.max() < len(table) - 1) and not is_split(stimuli, sides)
    return design.under(held_out, sides, table["label"].to_numpy(), new_stimuli=new_stimuli)


def _require_people_apart(columns: Columns, protocol: str, held_out: str | None) -> None:
    tested = columns.split == "test"
    trained = columns.person[np.isin(columns.split, ("train", "validation"))]
    if held_out == "person" or (held_out is None and set(columns.person[tested]).isdisjoint(trained)):
        return
    count = columns.design.exceptions
    evidence = (
        f"but for {count} of {len(tested)} trials"
        if count
        else columns.target.worded("nobody has trials of two classes")
    )
    raise UserError(
        f"The label belongs to the person ({evidence}), and protocol {protocol!r} puts people on both sides of a fold. "
        "A model would score well by recognising them. Hold whole people out, with protocol.name='loso' or "
        "'subject_kfold'. protocol.allow_confounded=True runs this split anyway, and marks its outputs."
    )


def training_fold(
    table: pd.DataFrame, rows: Rows, name: str, *, by_people: bool, fraction: float, seed: int, held_out: str = "trial"
) -> Fold:
    """Returns a fold without a test set. Its validation depends on the rows' order and contents, not on their ids.

    Args:
        held_out: What its inner folds leave out, unless that is people.
    """
    _check_fraction(fraction)
    subtable = table.iloc[rows].assign(trial=np.arange(len(rows)).astype(str))
    columns = Columns(subtable, Design.of(subtable))
    labelled = columns.labelled(columns.rows)
    unit: Unit = "blocks" if columns.anonymous[labelled].any() else "people" if by_people else "trials"
    validation = draw_validation(columns, labelled, unit, fraction=fraction, salt=digest(seed, name))
    inner = {}
    for level, groups in columns.design.inner_levels("person" if by_people else held_out).items():
        inner[level] = np.zeros(len(table), int)
        inner[level][rows] = groups
    return Fold(name, rows[np.setdiff1d(labelled, validation)], rows[validation], rows[:0], inner=inner)


def _check_fraction(fraction: float) -> None:
    if not 0 <= fraction < 1:
        raise UserError(f"protocol.validation_fraction is {fraction}. Give at least 0 and less than 1.")


def of_unseen_people(table: pd.DataFrame, fold: Fold, rows: Rows) -> np.ndarray:
    """Returns, for each of the rows, whether its person has no training trial in the fold."""
    datasets, subjects = table["dataset"].to_numpy(), table["subject"].to_numpy()
    seen = set(zip(datasets[fold.train], subjects[fold.train], strict=True))
    return np.array([person not in seen for person in zip(datasets[rows], subjects[rows], strict=True)], bool)


def fold_notes(table: pd.DataFrame, folds: Sequence[Fold], *, has_epochs: bool = True) -> list[Note]:
    """Returns what a reader of the scores should know about these folds."""
    labels = target_of(labels := table["label"].to_numpy()).classes(labels)
    used = np.zeros(len(table), bool)
    for fold in folds:
        used[fold.rows] = True
    notes = [
        Note(
            "warning",
            "Folds are tested on a class that their training trials lack.",
            sum(not np.isin(labels[fold.test], np.append(labels[fold.train], UNLABELLED)).all() for fold in folds),
        ),
        Note(
            "warning",
            "Folds have no validation trials to choose an epoch on.",
            sum(has_epochs and not len(fold.validation) for fold in folds),
        ),
        Note("skipped", "Trials are in no fold of this protocol.", int((~used).sum())),
    ]
    return [note for note in notes if note.count]


def check_fold(columns: Columns, fold: Fold) -> None:
    """Raises a `UserError` if the fold uses a trial twice, by row or by id, or has nothing to train or test on."""
    sides = {"training": fold.train, "validation": fold.validation, "test": fold.test}
    for side, rows in sides.items():
        if not len(rows) and side != "validation":
            raise UserError(f"Fold {fold.name!r} has no {side} trials.")
        if len(rows) and (np.min(rows) < 0 or np.max(rows) >= len(columns.rows)):
            raise UserError(f"Fold {fold.name!r} has {side} rows outside the table of {len(columns.rows)} trials.")
    numbers = columns.trial_number[fold.rows.astype(int)]
    if np.bincount(numbers - numbers.min()).max() == 1:
        return
    side_of: dict[str, str] = {}
    for side, rows in sides.items():
        for trial in columns.trial[rows]:
            if trial in side_of:
                raise UserError(
                    f"Fold {fold.name!r} has {trial} in its {side_of[trial]} set and again in its {side} set. "
                    "Use each trial once, under an id of its own."
                )
            side_of[trial] = side
