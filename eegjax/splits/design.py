"""A study's design: what the label belongs to, and what a protocol holds out.

Trials form nested groups: blocks within recordings, within sessions, within people. Stimuli cut across them. Trials of
one group are alike whatever their label. So if the label belongs to a group, the group and not the trial is the unit of
evidence, and a model that has trained on part of a group can recognise the rest without knowing anything of the class.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Int

from eegjax.data.trials import ID_COLUMNS, UNLABELLED
from eegjax.target import is_labelled, target_of
from eegjax.target.classes import count_classes

Rows = Int[np.ndarray, " row"]
Groups = Int[np.ndarray, " trial"]
Sides = Sequence[tuple[Rows, Rows]]  # For each fold, the rows whose labels it reads, and those that it tests on.

DESIGN_VERSION = (
    2  # Raise this whenever a table would give other groups. A stored run keeps its version, and its folds.
)
ALPHA = 0.05

NESTED = ("trial", "block", "recording", "session", "person")
LEVELS = (*NESTED, "stimulus")
FEWEST_UNITS = 5  # Fewer agree with each other by luck too often to show anything.

# A label still belongs to a level if one trial, or this share of the trials that could differ, has another label.
_TOLERANCE = 0.15


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """`Design.of` fills in what the trial table says, and `under` what depends on the folds.

    Attributes:
        ids: Each trial's dataset, subject, session and trial.
        groups: For each level, each trial's group as a number. A block is a run of neighbouring trials of one class
            within a recording.
        label_level: The coarsest level within whose groups the label is constant, but for a few trials.
        exceptions: The number of those trials.
        by_stimulus: Whether the label is constant for each stimulus, be that its coarsest level or not.
        identification: Whether the classes are the people.
        held_out: The level of which no group is both trained and tested on.
        new_stimuli: Whether stimuli are held out, alone or together with people.
        confound: What else could explain a good score, or empty. It is a level that the label belongs to and that is on
            both sides of a fold, or a leak that the audit has found.
        within_people: Whether people are tested on several classes each, so that each has a score of their own.
        unit: The level whose groups count as independent evidence.
        shared_training: Whether one unit trains the model that is tested on another, and the other way round.
        version: Of the rules by which it was found, and by which its folds are made.
    """

    ids: pd.MultiIndex
    groups: Mapping[str, Groups]
    label_level: str
    exceptions: int = 0
    by_stimulus: bool = False
    identification: bool = False
    held_out: str = ""
    new_stimuli: bool = False
    confound: str = ""
    within_people: bool = False
    unit: str = ""
    shared_training: bool = False
    version: int = DESIGN_VERSION

    @classmethod
    def of(cls, table: pd.DataFrame, *, identification: bool = False, version: int = DESIGN_VERSION) -> Self:
        """Returns the design of a trial table. Without the column `recording`, each trial is its own."""
        if version < 2:  # It knew neither the stimuli of events nor the times of epochs.
            table = table.assign(stimulus=table.get("listed_stimulus", table["stimulus"]))
            table = table.drop(columns=["timeline", "time"], errors="ignore")
        labels, trial = table["label"].to_numpy(), np.arange(len(table))
        target, person = target_of(labels), numbered(table["dataset"], table["subject"])
        session = numbered(person, table["session"])
        recordings, times = timeline(table)
        recording = numbered(session, recordings)
        groups = {"trial": trial, "block": recording, "recording": recording, "session": session, "person": person}
        if identification or _belongs_to(labels, person, 0 * person):
            level = "person"
        elif _repeats_within(labels, session, person):
            level = "session"
        elif _repeats_within(labels, recording, session):
            level = "recording"
        else:
            groups["block"], by_luck = _blocks(target.ties(labels), recording, person, times)
            by_luck = by_luck if (groups["block"].max() + 1) * target.shortest_block <= len(labels) else 1
            # Strict, because the controls catch blocks that it misses, but a false alarm costs a sound study its claim.
            level = "block" if by_luck < (1 if version < 2 else ALPHA / 5) else "trial"

        groups["stimulus"], by_stimulus = _stimuli(table, labels, person)
        if version >= 2 and one_stimulus_per_class(table):
            groups["stimulus"], by_stimulus = stimulus_numbers(table), False
        by_stimulus &= level != "person"
        level = "stimulus" if by_stimulus and level == "trial" else level
        ids = pd.MultiIndex.from_frame(table[ID_COLUMNS])
        exceptions = target.exceptions(labels, groups[level])
        return cls(ids, groups, level, exceptions, by_stimulus, identification, version=version)

    @property
    def is_trait(self) -> bool:
        """Whether the label is a trait of the person, such as a diagnosis."""
        return self.label_level == "person" and not self.identification

    @property
    def label_groups(self) -> Groups:
        """The groups that were each given a label on their own."""
        return self.groups["trial" if self.identification else self.label_level]

    @property
    def crossed(self) -> bool:
        """Whether the stimuli are a second source of error, because the units all saw the same ones."""
        if self.unit == "stimulus" or not (self.by_stimulus or self.new_stimuli or self.held_out == "stimulus"):
            return False
        return not is_within(self.groups["stimulus"], self.groups[self.unit])

    @property
    def sources_of_error(self) -> list[Groups]:
        """The groups whose variance makes up the standard error."""
        return [self.groups[level] for level in (self.unit, *["stimulus"] * self.crossed)]

    def replicates(self, sides: Sides = ()) -> float:
        """Returns how many trials typically share one label, unless these folds part them or it is a stimulus's."""
        sizes = np.bincount(self.label_groups)
        is_one = self.label_level == "stimulus" or is_split(self.label_groups, sides)
        return 1.0 if is_one else float(np.square(sizes).sum() / sizes.sum())

    def under(self, held_out: str | None, sides: Sides, labels: np.ndarray, *, new_stimuli: bool = False) -> Self:
        """Returns the design with what follows from these folds.

        Args:
            held_out: The level that the protocol holds out, or None for a fixed split, where the trials tell.
        """
        fixed, person = held_out is None or len(sides) == 1, self.groups["person"]
        held_out = held_out or self.coarsest_apart(sides)
        confound = self.confound_in(sides)

        tested = np.concatenate([test for _, test in sides])
        tested = tested[is_labelled(labels[tested])]
        classes_per_person = count_different(labels[tested], person[tested])
        # Where each person has models of their own, those of people with one class never had a choice to make.
        least = 0 if not fixed and held_out != "person" else np.count_nonzero(classes_per_person) / 2
        within_people = self.label_level != "person" and bool((classes_per_person > 1).sum() > least)
        if within_people:
            tested = tested[classes_per_person[person[tested]] > 1]

        design = dataclasses.replace(self, held_out=held_out, new_stimuli=new_stimuli or held_out == "stimulus")
        unit = next(design._units(tested))
        pools_people = any(len(np.unique(person[np.concatenate(pair)])) > 1 for pair in sides)
        shared = not fixed and (unit != "person" or pools_people)
        return dataclasses.replace(
            design, confound=confound, within_people=within_people, unit=unit, shared_training=shared
        )

    def with_finer_units(self, tested: Rows) -> Iterator[Self]:
        """Yields the design, and then with each finer unit that fewer people or sessions would have had."""
        yield self
        for unit in list(self._units(tested))[1:]:
            yield dataclasses.replace(self, unit=unit, shared_training=self.shared_training or self.unit == "person")

    def confound_in(self, sides: Sides) -> str:
        """Returns a level that the label belongs to and that is on both sides of one of these folds, or nothing."""
        suspects = [] if self.identification else [self.label_level, *["stimulus"] * self.by_stimulus]
        return next((level for level in suspects if is_split(self.groups[level], sides)), "")

    def strata(self, labels: np.ndarray, groups: Groups, rows: Rows) -> Groups:
        """Returns the sets within which these rows' groups are comparable, and so could have had each other's labels.

        They are the finest of recordings, sessions and people that hold whole groups, and mostly several classes.
        """
        for level in ("recording", "session", "person"):
            strata = numbered(self.groups[level][rows])
            if is_within(groups, strata) and (count_different(labels, strata) > 1).mean() > 0.5:
                return strata
        return np.zeros(len(rows), int)

    def inner_levels(self, held_out: str) -> dict[str, Groups]:
        """Returns what the folds within a training set may leave out: the outer folds' level first, then finer ones."""
        finer = NESTED[: NESTED.index(held_out)] if held_out in NESTED else ()
        levels = [held_out, *(level for level in finer[::-1] if level in ("session", self.label_level)), "trial"]
        return {level: self.groups[level] for level in levels}

    def coarsest_apart(self, sides: Sides) -> str:
        """Returns the coarsest level of which no group is on both sides of any of these folds."""
        return next(level for level in NESTED[::-1] if not is_split(self.groups[level], sides))

    def rows_of(self, table: pd.DataFrame) -> Rows:
        """Returns the trial of each row of a table with ids, such as the predictions."""
        return self.ids.get_indexer(pd.MultiIndex.from_frame(table[ID_COLUMNS]))

    def to_stored(self) -> tuple[dict[str, Any], pd.DataFrame]:
        """Returns the entry `design` of `results.json`, and the table `design.csv`."""
        fields = {key: value for key, value in vars(self).items() if key not in ("ids", "groups")}
        return fields, self.ids.to_frame(index=False).assign(**{f"{name}_group": self.groups[name] for name in LEVELS})

    @classmethod
    def from_stored(cls, fields: Mapping[str, Any], table: pd.DataFrame) -> Self:
        """The inverse of `to_stored`."""
        groups = {level: table[f"{level}_group"].to_numpy() for level in LEVELS}
        return cls(pd.MultiIndex.from_frame(table[ID_COLUMNS]), groups, **fields)

    def _units(self, tested: Rows) -> Iterator[str]:
        """Yields the levels with enough groups, coarsest first, but none finer than the label's or held-out people."""
        if self.held_out == "person" or self.is_trait:
            yield "person"
            return
        finest = "trial" if self.identification else self.label_level
        coarser = NESTED[NESTED.index(finest) + 1 :] if finest in NESTED else ("session", "person")
        coarser += ("stimulus",) * (finest == "trial")
        for level in [self.held_out] if self.identification else ["person", self.held_out]:
            if level in coarser and FEWEST_UNITS <= len(np.unique(self.groups[level][tested])) < len(tested):
                yield level
        yield finest


def is_split(groups: Groups, sides: Sides) -> bool:
    """Returns whether any group is on both sides of any of these folds."""
    return any(np.isin(groups[test], groups[train]).any() for train, test in sides)


def is_within(groups: Groups, parents: Groups) -> bool:
    """Returns whether each group lies within one parent."""
    return bool(numbered(groups, parents).max() == numbered(groups).max())


def timeline(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Returns each trial's recording, and its time or else its row. Epochs have those that they were cut from."""
    rows = np.arange(len(table))
    recordings, times = table.get("timeline", table.get("recording", rows)), table.get("time", table.get("onset", rows))
    return np.asarray(recordings), np.asarray(times)


def one_stimulus_per_class(table: pd.DataFrame) -> bool:
    """Returns whether no more stimuli are named than there are classes."""
    return len(set(table.get("stimulus", ())) - {""}) <= _num_classes(table["label"].to_numpy())


def count_different(labels: np.ndarray, groups: Groups) -> Int[np.ndarray, " group"]:
    """Returns how many different labels each group has."""
    pairs = np.unique(np.array([groups, target_of(labels).ties(labels)])[:, is_labelled(labels)], axis=1)
    return np.bincount(pairs[0], minlength=groups.max(initial=0) + 1)


def numbered(*columns: Any) -> Groups:
    """Returns a number for each combination of values, in the order in which they first occur."""
    codes = [pd.factorize(np.asarray(column))[0] for column in columns]
    return pd.factorize(np.ravel_multi_index(codes, [code.max() + 1 for code in codes]))[0]


def stimulus_numbers(table: pd.DataFrame) -> Groups:
    """Returns a number that is equal for trials that showed the same stimulus. An unknown one is a new one."""
    names = table["stimulus"].to_numpy() if "stimulus" in table else np.full(len(table), "")
    return numbered(table["dataset"], names, np.where(names == "", np.arange(len(table)), -1))


def _num_classes(labels: np.ndarray) -> int:
    return len(set(target_of(labels).classes(labels).tolist()) - {UNLABELLED})


def _belongs_to(labels: np.ndarray, groups: Groups, parents: Groups) -> bool:
    """Returns whether the label varies between groups of one parent, and hardly at all within them."""
    within, between = (target_of(labels).exceptions(labels, level) for level in (groups, parents))
    return within <= max(1, _TOLERANCE * between) and within < between / 2


def _repeats_within(labels: np.ndarray, groups: Groups, parents: Groups) -> bool:
    """As `_belongs_to`, but only if enough groups hold several trials. A group of one trial is just that trial."""
    several = np.bincount(groups, is_labelled(labels))[groups] > 1
    if several.sum() < is_labelled(labels).sum() / 4:
        return False
    return _belongs_to(labels, groups, parents) and target_of(labels).exceptions(labels, groups) < several.sum() / 4


def _blocks(labels: np.ndarray, recordings: Groups, people: Groups, onsets: np.ndarray) -> tuple[Groups, float]:
    """Returns each trial's block, and the chance of such blocks if each person's trials were in a random order.

    It is 1 unless some class begins and ends at most half as often as it would in that order.
    """
    order = np.lexsort((onsets, recordings))
    classes, continues = labels[order], np.diff(recordings[order], prepend=-1) == 0
    continues &= (classes != UNLABELLED) & (np.roll(classes, 1) != UNLABELLED)
    before, counts = np.roll(classes, 1), count_classes(labels, people)
    changes = continues & (classes != before)
    sizes, neighbours = counts.sum(1, keepdims=True), np.bincount(people[order], continues)
    expected = neighbours @ (2 * counts * (sizes - counts) / np.maximum(sizes * (sizes - 1), 1))
    edges = np.bincount(np.concatenate([classes[changes], before[changes]]), minlength=len(expected))
    runs = np.bincount(classes[(changes | ~continues) & (classes != UNLABELLED)], minlength=len(expected))
    in_blocks = (expected > 0) & (edges <= expected / 2) & (counts.sum(0) >= 2 * runs)
    # A repeat is a trial that follows one of its own class. Their number is about binomial, in all and for each class.
    repeats = np.bincount(classes[continues & ~changes], minlength=len(expected))
    usual = neighbours @ (counts * (counts - 1) / np.maximum(sizes * (sizes - 1), 1))
    most = np.maximum(counts - 1, 0).sum(0)
    of_classes = scipy.special.bdtrc(repeats - 1, most, usual / np.maximum(most, 1))[in_blocks] * len(expected)
    in_all = scipy.special.bdtrc(repeats.sum() - 1, continues.sum(), usual.sum() / max(continues.sum(), 1))
    by_luck = min(in_all, *of_classes, 1 - 1e-9) if in_blocks.any() else 1.0
    # A lone trial of another class does not end a block.
    lone = changes & np.roll(changes, -1) & (before == np.roll(classes, -1)) & in_blocks[before]
    changes &= ~(lone | np.roll(lone, 1))
    blocks = np.empty(len(labels), int)
    blocks[order] = np.cumsum(changes | ~continues) - 1
    return blocks, float(by_luck)


def _stimuli(table: pd.DataFrame, labels: np.ndarray, people: Groups) -> tuple[Groups, bool]:
    """Returns each trial's stimulus, and whether the label belongs to it: for everyone, or as each person rated it."""
    shared = stimulus_numbers(table)
    # With one stimulus for each class, as with flickering lights, to recognise the stimulus is the task.
    if shared.max() >= _num_classes(labels):
        for groups in (shared, numbered(people, shared)):
            if _repeats_within(labels, groups, people):
                return groups, True
    return shared, False
