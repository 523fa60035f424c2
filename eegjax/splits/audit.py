"""The one check for leaks: what a run reads for each fold, held against the study's design, before training.

Methods and preprocessing steps only declare what they read. The audit refuses a run that would learn from what a fold
holds out, and marks one whose score is real but means less than it seems to.
"""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegjax.data.exposure import Exposure
from eegjax.data.seen import PerTrial, Seen, content_columns, trial_digests
from eegjax.data.trials import describe_trial
from eegjax.errors import UserError
from eegjax.splits.design import Design, Groups, Sides, is_split, is_within, numbered, stimulus_numbers
from eegjax.splits.folds import Fold
from eegjax.target import is_labelled, target_of

AUDIT_VERSION = 1  # Raise this whenever the audit refuses something new, so that runs finished before still read back.

# The confounds that only the audit can find.
MIXED_SESSIONS, SEEN_STIMULI, COPIES, SHARED_FILES = "mixed sessions", "seen stimuli", "copies", "shared files"

_ROUNDING = 1e-9


class LeakError(UserError):
    """The audit refuses the run."""


class Findings(NamedTuple):
    """What every output of a run that passed has to say.

    Attributes:
        design: With any confound that the exposures add.
        transductive: Whether unlabelled signals are read.
        unverified: Whether earlier weights may have learned from what is tested.
    """

    design: Design
    transductive: bool
    unverified: bool

    def marks(self) -> dict[str, bool]:
        """Returns the entries of `results.json` that mark each row of the run's tables."""
        confounded = self.design.confound in ("person", MIXED_SESSIONS, SEEN_STIMULI, COPIES, SHARED_FILES)
        return {"transductive": self.transductive, "confounded": confounded, "unverified": self.unverified}


class Audit:
    """The audit of one trial table.

    Args:
        design: With what its folds hold out.
        source: The config's `data.source`, which tells a user's studies apart.
    """

    def __init__(self, table: pd.DataFrame, design: Design, source: str = "") -> None:
        self._table, self._design, self._source = table, design, source
        self._levels = list(dict.fromkeys([design.held_out or "trial", *["stimulus"] * design.new_stimuli]))
        self._stimuli, self._target = stimulus_numbers(table), target_of(table["label"].to_numpy())
        self._known = functools.cache(self._known_to)
        self._may_know = functools.cache(lambda seen: seen.may_hold(self._digests))

    def held_out_by(self, fold: Fold) -> PerTrial:
        """Returns the trials of which nothing may be learned, because the fold tests on part of their group."""
        return np.any([np.isin(groups, groups[fold.test]) for groups in map(self._groups, self._levels)], axis=0)

    def _groups(self, level: str) -> Groups:
        return self._stimuli if level == "stimulus" else self._design.groups[level]

    def judge(self, folds: Sequence[Fold], exposures: Sequence[Exposure]) -> Findings:
        """Returns the marks of a run with these exposures, one for each fold, or raises a `LeakError`."""
        pairs = list(zip(folds, exposures, strict=True))
        for fold, exposure in pairs:
            if objection := self.objection(fold, exposure):
                raise LeakError(objection)
        unverified = any(self._is_unverified(fold, exposure.seen) for fold, exposure in pairs)
        pairs = [(fold, exposure) for fold, exposure in pairs if fold.labels is None]  # Not those of permuted labels.
        design, sides = self._design, [(exposure.labelled, fold.test) for fold, exposure in pairs]
        confound = self._recording_on_both_sides(sides) or design.confound or design.confound_in(sides)
        # A permutation test can make up for shared stimuli, but not for these two, so they take their place.
        if confound in ("", "stimulus") and self._gives_classes_away(pairs):
            confound = MIXED_SESSIONS
        if confound in ("", "stimulus") and any(self._knows_labels(fold, exposure.seen) for fold, exposure in pairs):
            confound = SEEN_STIMULI
        # People who train each other's models no longer count as separate experiments.
        shared = any(not np.isin(exposure.labelled, fold.labelled).all() for fold, exposure in pairs)
        design = dataclasses.replace(design, confound=confound, shared_training=design.shared_training or shared)
        transductive = any(len(exposure.unlabelled) or len(exposure.baselines) for exposure in exposures)
        return Findings(design, transductive, unverified)

    def objection(self, fold: Fold, exposure: Exposure) -> str | None:
        """Returns why a fold may not be run with this exposure, and the way out; or None if it may."""
        return next(self._objections(fold, exposure), None)

    def _objections(self, fold: Fold, exposure: Exposure) -> Iterator[str]:
        adapter, learner = exposure.cause("unlabelled"), exposure.cause("labelled")
        unlabelled, baselines = len(exposure.unlabelled), len(exposure.baselines)
        by_session = exposure.cause("baselines") if baselines else adapter
        if self._design.identification and (baselines or (unlabelled and exposure.changes_training)):
            yield f"Adapting to each subject would use the very ids that are predicted. Unset {by_session}."
        if unlabelled and exposure.removes_means and self._design.label_level in ("person", "session"):
            yield (
                f"The label belongs to the {self._design.label_level}, so {adapter} would subtract the very difference "
                + self._target.worded("between the classes. Unset it.")
            )
        if (unlabelled or baselines) and (self._table["subject"] == "").any():
            yield f"Adapting needs subject ids, which some trials lack. Unset {by_session}."
        for level, groups in zip(self._levels, map(self._groups, self._levels), strict=True):
            if (leaks := np.isin(groups[fold.test], groups[exposure.labelled])).any():
                yield f"{learner} would learn from {self._describe(fold, leaks, level)}."
        if np.isin(exposure.labelled, fold.withheld).any():
            yield (f"{learner} would learn from the trials that fold {fold.name!r} leaves out ") + self._target.worded(
                "to balance its classes. They all have other classes than the tested ones, so even noise would score "
                "far from chance. Unset it."
            )
        for level in self._levels if exposure.seen.digests else ():
            if (leaks := self._known(exposure.seen, level)[fold.test]).any():
                others = "stimuli (give those other names)" if level == "stimulus" else "people"
                yield (
                    f"{exposure.cause('seen')} has learned from {self._describe(fold, leaks, level)}. Start from a "
                    f"model of other {others}, or set train.pretrain_epochs, which trains one for each fold."
                )

    def _describe(self, fold: Fold, leaks: np.ndarray, level: str) -> str:
        trial = describe_trial(self._table.iloc[fold.test[leaks.argmax()]])
        what = trial if level == "trial" else f"the {level} of {trial}"
        return f"{what}, which fold {fold.name!r} is tested on"

    def _recording_on_both_sides(self, sides: Sides) -> str:
        """Returns how one recording is both learned from and tested on under other ids, or nothing."""
        table, people = self._table, self._design.groups["person"]
        if "copy" in table and table["copy"].duplicated().any() and is_split(table["copy"].to_numpy(), sides):
            return COPIES
        if (keys := content_columns(table).get("file_key")) is None or is_within(files := numbered(keys), people):
            return ""
        for learned, tested in sides:
            for person in np.unique(people[tested]):
                if np.isin(files[tested[people[tested] == person]], files[learned[people[learned] != person]]).any():
                    return SHARED_FILES
        return ""

    @functools.cached_property
    def _digests(self) -> pd.DataFrame:
        return trial_digests(self._table.assign(**content_columns(self._table)), self._source)

    def _known_to(self, seen: Seen, level: str) -> PerTrial:
        """Returns the trials of whose group at this level earlier weights have seen any part."""
        groups = self._groups(level)
        return np.isin(groups, groups[seen.holds(self._digests, level)])

    @functools.cached_property
    def _stimuli_tell_labels(self) -> bool:
        """Whether a stimulus has the same class for everyone."""
        return self._design.by_stimulus and np.array_equal(self._design.groups["stimulus"], self._stimuli)

    def _knows_labels(self, fold: Fold, seen: Seen) -> bool:
        return bool(seen.digests and self._stimuli_tell_labels and self._known(seen, "stimulus")[fold.test].any())

    def _is_unverified(self, fold: Fold, seen: Seen) -> bool:
        if seen == Seen() or not len(fold.test):
            return False
        stimuli_matter = "stimulus" in self._levels or self._stimuli_tell_labels
        return (stimuli_matter and not seen.knows_stimuli) or bool(self._may_know(seen)[fold.test].any())

    def _gives_classes_away(self, pairs: Sequence[tuple[Fold, Exposure]]) -> bool:
        """Returns whether normalising training and test trials together would lift the score.

        It can do so in two ways. The normalised trials of a session add up to a constant, so a test trial is unlike
        its session's training trials, and a model leans to their rarest class. That earns a score if a class is rarer
        in training because it is being tested. And the shared statistics make a session recognisable, so a model leans
        to its commonest class. That earns a score if the sessions that are scored together favour different classes.
        For a number, read its training mean for a class's share.
        """
        labels, design = self._table["label"].to_numpy(), self._design
        sessions, columns = design.groups["session"], self._target.columns(labels)
        columns /= columns.std() or 1  # Then what counts as rounding does not depend on a number's unit.
        splits = collections.defaultdict(list)  # For each session and fold: its tested rows, and the training shares.
        for fold, exposure in pairs:
            tested = np.intersect1d(fold.test[is_labelled(labels[fold.test])], exposure.unlabelled)
            for session in (
                np.intersect1d(sessions[tested], sessions[exposure.labelled]) if exposure.changes_training else ()
            ):
                test, train = (columns[rows[sessions[rows] == session]] for rows in (tested, exposure.labelled))
                splits[session].append((test, train.mean(0)))
        scored_with = dict(zip(sessions, design.groups["person"] * design.within_people, strict=True))
        by_session: dict[tuple[str, int], list] = collections.defaultdict(list)
        by_score: dict[int, list] = collections.defaultdict(list)
        for session, cells in splits.items():
            by_score[scored_with[session]] += cells
            # A session that only one fold tests on is compared with the others that are scored together with it.
            by_session[("session", session) if len(cells) > 1 else ("score", scored_with[session])] += cells
        return _covariance(by_session.values()) < -_ROUNDING or _covariance(by_score.values()) > _ROUNDING


def _covariance(groups: Iterable[Sequence[tuple[np.ndarray, np.ndarray]]]) -> float:
    """Returns how the tested labels vary with the mean training label, summed over groups of such pairs."""
    total = 0.0
    for pairs in groups:
        tested = np.concatenate([test for test, _ in pairs])
        shares = np.concatenate([np.broadcast_to(share, test.shape) for test, share in pairs])
        total += ((tested - tested.mean(0)) * (shares - shares.mean(0))).sum()
    return total
