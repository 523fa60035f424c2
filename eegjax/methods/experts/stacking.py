"""The default method: ridge regressions on each kind of features, weighted by their scores on inner folds.

It has a closed form, so its members are not trained one by one. `overlaps` finds what they share, `ridge` solves,
and `weighing` combines the regressions.
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from eegjax.data.body.sensors import EEG
from eegjax.data.trials import Note, Trials
from eegjax.methods.experts import overlaps
from eegjax.methods.experts.feature_blocks import FeatureBlock
from eegjax.methods.experts.ridge import INNER_FOLDS, ThroughFeatures, ThroughWindows, exact_solver
from eegjax.methods.experts.scaled_block import ScaledBlock
from eegjax.methods.experts.weighing import TOGETHER, Expert, NumberSet, TrainingSet
from eegjax.methods.linear import Linear
from eegjax.methods.method import Fitted, Member, Study
from eegjax.methods.store import Store
from eegjax.models.experts import Kinds
from eegjax.progress import progress_bar
from eegjax.splits import Fold
from eegjax.splits.design import Groups, Rows

_MOST_FEATURES = 2200  # Of one regression on a large training set, whose cost grows with their cube.
_FEW_WINDOWS, _MANY_FEATURES = 600, 200
_SCALED_PENALTIES = (0.01, 0.1)  # Per training window, since more windows of the same people are little more evidence.


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Experts(Linear):
    """Fits `RidgeExperts`. Fine-tuning one is left to `Linear`.

    Attributes:
        strata: Returns a group for each trial of a table. Each group is centred separately, and has an intercept.
    """

    strata: Callable[[pd.DataFrame], Groups] | None = None

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        topics = study.trials.topics
        options = self.options if set(topics) == {EEG} else {**self.options, "topics": topics}
        experts, notes = super(Experts, dataclasses.replace(self, options=options)).prepare(study, folds)
        # The weighing always balances classes.
        return dataclasses.replace(experts, balance_classes=bool(study.trials.class_names)), notes

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        if any(member.start for member in members):
            yield from super().fit(study, members, store)
            return
        window = jax.ShapeDtypeStruct((1, *self.shape_in(study)), np.float32)
        sizes = Kinds(*(kind.shape[1] for kind in jax.eval_shape(lambda x: self.module.kinds(x), window)))
        summaries = jax.eval_shape(lambda x: collections.OrderedDict(self.module.summaries(x)), window)
        topics = {topic: summary.shape[1] for topic, summary in summaries.items()}
        _, features, windowing = self.with_trials(study)
        counts, strata = windowing.counts(features), self.strata(features.table) if self.strata else None
        edges = itertools.accumulate(topics.values(), initial=sum(sizes))
        columns = {topic: slice(*ends) for topic, ends in zip(topics, itertools.pairwise(edges), strict=True)}
        scaled = ScaledBlock(features, counts, sum(sizes), strata) if topics else None
        labels, waiting, done = features.table["label"].to_numpy(), store.unfinished(members), 0
        with progress_bar(f"Solving {len(members)} x {self.name}", at_once=True) as progress:
            for sets in overlaps.find_overlaps(waiting, labels, counts, features.target.num_outputs):
                yield from Overlap(sets, features, counts, sizes, columns, strata).fit(scaled)
                progress(done := done + sum(map(len, sets)), len(waiting))


class Overlap:
    """Training sets that have most of their trials in common, and so share each block's factorisation.

    Attributes:
        rows: The trial of each window that any of them trains on. `targets` has those windows' classes.
        sizes, topics: The number of EEG's features of each kind, and the columns of each topic's, which come after.
        labellings: The place of each distinct labelling on the last axis of `targets`, by the id of its array.
    """

    def __init__(
        self,
        sets: list[list[Member]],
        features: Trials,
        counts: np.ndarray,
        sizes: Kinds,
        topics: Mapping[str, slice],
        strata: Groups | None,
    ) -> None:
        self.topics = topics
        self._features, self.counts, self.sizes, self._trial_strata = features, counts, sizes, strata
        self._trials = np.unique(np.concatenate([members[0].fold.train for members in sets]))
        self._is_large = counts[sets[0][0].fold.train].sum() > overlaps.MOST_WINDOWS
        self.rows = np.repeat(self._trials, counts[self._trials])
        self.strata = np.zeros_like(self.rows) if strata is None else strata[self.rows]
        folds = {id(member.fold.labels): member.fold for members in sets for member in members}
        self.labellings = {key: index for index, key in enumerate(folds)}
        targets = [features.target.columns(fold.labels_in(features.table)[self.rows]) for fold in folds.values()]
        self.targets, self._members = np.stack(targets, axis=2, dtype=np.float32), sets

    def fit(self, scaled: ScaledBlock | None) -> Iterator[Fitted]:
        """Yields the members of all the sets."""
        weighing = TrainingSet if self._features.class_names else NumberSet
        sets = [weighing(members, self) for members in self._members]
        most = _MOST_FEATURES if self._is_large else sum(self.sizes)
        for kind, (columns, prior) in weighing.kinds(self.sizes).items():
            for part in range(parts := -(-len(columns) // most)):
                start, stop = (columns.start + len(columns) * edge // parts for edge in (part, part + 1))
                self._add_experts(sets, kind, slice(start, stop), prior / parts)
        for training in sets:
            if scaled:
                self._add_scaled_experts(training, scaled)
            yield from training.finish()

    def inner_folds(self, fold: Fold, train: Rows) -> Int[np.ndarray, " window"] | None:
        """Returns each window's inner fold: its group, or in a large set one of five that its group alone decides."""
        level = overlaps.inner_level(fold, self._features.table["label"].to_numpy(), self.counts)
        if level is None or level == overlaps.HALVES:
            return np.concatenate([np.arange(n) * 2 // n for n in self.counts[self._trials]]) if level else None
        groups = overlaps.inner_levels(fold, len(self.counts))[level][self.rows]
        if self._is_large:  # The second term keeps classes that repeat every five trials from filling one fold each.
            groups = (groups + groups // INNER_FOLDS) % INNER_FOLDS
        return groups if np.ptp(groups[train]) else None

    def _add_experts(self, sets: list[TrainingSet], kind: str, columns: slice, prior: float) -> None:
        """Gives each training set its regressions on one block of features."""
        block = FeatureBlock(self._features, self.counts, self._trials, columns, self._trial_strata)
        targets = self.targets.reshape(len(block.x), -1).astype(float)
        strata = None if self._trial_strata is None else self.strata
        train, groups = sets[0].train, sets[0].inner_folds
        through = ThroughFeatures if self._is_large else exact_solver(block.x.shape, train, groups, len(sets))
        solver = through(block.x, targets, strata)
        scales, solved = [block.scale(training.fold.train) for training in sets], []
        for scale, training in sorted(zip(scales, sets, strict=True), key=lambda pair: pair[0]):
            training.reference[columns] = block.mean(training.fold.train) if strata is None else 0
            penalties = [scale * penalty for penalty in training.penalties]
            ridges = list(solver.solve(training.train, training.inner_folds, training.columns, penalties))
            outputs: list[np.ndarray | None] = [None] * len(ridges)
            if len(training.kept) < len(training.members):  # For many permutations, this is cheaper than their weights.
                held_out = block.centred(training.held_out, training.fold.train)
                outputs[:] = np.hsplit(solver.apply(held_out, np.hstack([ridge[1] for ridge in ridges])), len(ridges))
            each = zip(training.score(ridges), outputs, map(training.of_kept, ridges), strict=True)
            solved += [(training, *results) for results in each]
        # One product for all, since each would read all the features.
        edges = np.cumsum([kept.shape[1] for *_, kept in solved])[:-1]
        all_weights = np.hsplit(solver.weights(np.hstack([kept for *_, kept in solved])), edges)
        for (training, score, output, _), weights in zip(solved, all_weights, strict=True):
            output = block.centred(training.held_out, training.fold.train) @ weights if output is None else output
            balanced = training.balanced(output), training.balanced(weights, training.kept)
            training.experts.append(Expert(kind, columns, prior, *score, *balanced))

    def _add_scaled_experts(self, training: TrainingSet, block: ScaledBlock) -> None:
        """Gives a training set a regression on each topic, and one on all of them together."""
        train, first = training.train, sum(self.sizes)
        x, held_out, mean, training.sd = block.standardised(np.sort(training.fold.train), training.held_out)
        training.reference[first:] = mean if self._trial_strata is None else 0
        targets = self.targets[train].reshape(len(train), -1)[:, training.columns].astype(float)
        strata = None if self._trial_strata is None else self.strata[train]
        folds = None if training.inner_folds is None else training.inner_folds[train]
        kinds = {topic: (columns, 1) for topic, columns in self.topics.items()}
        kinds |= {TOGETHER: (slice(first, first + x.shape[1]), len(kinds))} if len(kinds) > 1 else {}
        for kind, (columns, prior) in kinds.items():
            in_x = slice(columns.start - first, columns.stop - first)
            by_windows = not self._is_large and (len(x) <= _FEW_WINDOWS or in_x.stop - in_x.start > _MANY_FEATURES)
            solver = (ThroughWindows if by_windows else ThroughFeatures)(x[:, in_x], targets, strata)
            penalties = [len(x) * penalty for penalty in _SCALED_PENALTIES]
            ridges = list(solver.solve(np.arange(len(x)), folds, np.arange(targets.shape[1]), penalties))
            for ridge, score in zip(ridges, training.score(ridges), strict=True):
                output, weights = solver.apply(held_out[:, in_x], ridge[1]), solver.weights(training.of_kept(ridge))
                offset = training.halfway(solver.apply(x[:, in_x], ridge[1]), targets)
                balanced = training.balanced(output) + offset, training.balanced(weights, training.kept)
                training.experts.append(Expert(kind, columns, prior, *score, *balanced, offset[0]))
