"""The default method: ridge regressions on each kind of features, weighted by their scores on inner folds.

It has a closed form, so its members are not trained one by one. `overlaps` finds what they share, and `ridge` solves.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
import scipy.sparse
import scipy.special
from jaxtyping import Float, Int

from eegjax.data.trials import Note, Trials
from eegjax.methods.experts import overlaps
from eegjax.methods.experts.feature_blocks import FeatureBlock
from eegjax.methods.experts.ridge import INNER_FOLDS, Ridge, ThroughFeatures, ThroughWindows
from eegjax.methods.linear import Linear
from eegjax.methods.method import Fitted, Member, Study
from eegjax.methods.store import Store
from eegjax.models.experts import Kinds
from eegjax.progress import progress_bar
from eegjax.splits import Fold
from eegjax.splits.design import Groups, Rows, numbered

PENALTIES = (1, 10)  # In units of the features' summed variance.
# Covariances are the best single kind on most tasks, so they lead where a few trials cannot tell.
PRIOR = Kinds(spectrum=1, band_covariances=2, rhythm_covariance=2, narrow_peaks=1, waveform=1)

_TEMPERATURE, _TEMPERATURE_OF_ONE_TRIAL = 0.08, 2
_MOST_FEATURES = 2200  # Of one regression on a large training set, whose cost grows with their cube.
_NEVER = -30  # The logit of a class that training lacks.
_WEAKEST, _STRONGEST = 0.1, 4  # The separation of the classes that the probabilities may assume, in SDs.

PerLabelling = Float[np.ndarray, " labelling"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Experts(Linear):
    """Fits `RidgeExperts`. Fine-tuning one is left to `Linear`.

    Attributes:
        strata: Returns a group for each trial of a table. Each group is centred separately, and has an intercept.
    """

    strata: Callable[[pd.DataFrame], Groups] | None = None

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        experts, notes = super().prepare(study, folds)
        return dataclasses.replace(experts, balance_classes=True), notes  # The weighing always does so.

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        if any(member.start for member in members):
            yield from super().fit(study, members, store)
            return
        window = jax.ShapeDtypeStruct((1, *self.shape_in(study)), np.float32)
        sizes = Kinds(*(kind.shape[1] for kind in jax.eval_shape(lambda x: self.module.kinds(x), window)))
        _, features, windowing = self.with_trials(study)
        counts, strata = windowing.counts(features), self.strata(features.table) if self.strata else None
        labels, waiting, done = features.table["label"].to_numpy(), store.unfinished(members), 0
        with progress_bar(f"Solving {len(members)} x {self.name}", at_once=True) as progress:
            for sets in overlaps.find_overlaps(waiting, labels, counts, len(features.class_names)):
                yield from _Overlap(sets, features, counts, sizes, strata).fit()
                progress(done := done + sum(map(len, sets)), len(waiting))


class _Expert(NamedTuple):
    """One regression of one training set, on these columns: one of the `parts` of a kind of features.

    Attributes:
        signal, power: Over the inner predictions, the mean output for the true class, and the mean squared length.
        outputs: For the validation and test windows.
        weights: For the labellings of the members that are kept.
    """

    kind: int
    columns: slice
    parts: int
    signal: PerLabelling
    power: PerLabelling
    outputs: Float[np.ndarray, "window class labelling"]
    weights: Float[np.ndarray, "feature class kept"]


class _TrainingSet:
    """Collects the experts of members that differ only in their labels, and then weighs them."""

    def __init__(self, members: Sequence[Member], overlap: "_Overlap") -> None:
        self.members, self.overlap, self.fold = members, overlap, members[0].fold
        self.held_out = np.concatenate([self.fold.validation, self.fold.test])
        # Members with permuted labels keep no weights.
        self.kept = [index for index, member in enumerate(members) if member.fold.labels is None]
        self.labellings = np.array([overlap.labellings[id(member.fold.labels)] for member in members])
        self.train, classes = np.flatnonzero(np.isin(overlap.rows, self.fold.train)), overlap.targets.shape[1]
        self.columns = (np.arange(classes)[:, None] * len(overlap.labellings) + self.labellings).ravel()
        self.inner_folds = overlap.inner_folds(self.fold, self.train)
        self.experts: list[_Expert] = []
        self.reference = np.zeros(sum(overlap.sizes), np.float32)
        class_sizes = overlap.targets[self.train][:, :, self.labellings].sum(0)
        self.present = class_sizes > 0
        # Dividing an output by its class's share gives all classes the same weight.
        self.gains = self.present * len(self.train) / np.maximum(class_sizes, 1)

    def score(self, ridges: list[Ridge]) -> list[tuple[PerLabelling, PerLabelling]]:
        """Returns the signal and the power of each regression's inner predictions."""
        if self.inner_folds is None:
            return [(np.zeros(len(self.members)),) * 2] * len(ridges)
        targets = self.overlap.targets[self.train][:, :, self.labellings]
        ideal, importance = self._inner_targets(targets, self.inner_folds[self.train])
        inner = (self.balanced(ideal - np.reshape(residuals, targets.shape)) for residuals, _ in ridges)  # type: ignore[arg-type]
        return [
            (np.einsum("nl,nkl,nkl->l", importance, y, targets), np.einsum("nl,nkl,nkl->l", importance, y, y))
            for y in inner
        ]

    def of_kept(self, ridge: Ridge) -> np.ndarray:
        """Returns the coefficients of the members whose weights are kept."""
        by_labelling = ridge[1].reshape(-1, *self.present.shape)
        return by_labelling[:, :, self.kept].reshape(len(by_labelling), -1)

    def finish(self) -> Iterator[Fitted]:
        """Yields the members."""
        shares, sharpness = self._weigh()
        outputs = sum(share * expert.outputs for share, expert in zip(shares, self.experts, strict=True))
        logits = np.where(self.present, sharpness * outputs, _NEVER).astype(np.float32)
        edge = self.overlap.counts[self.fold.validation].sum()
        for index, member in enumerate(self.members):
            fitted = Fitted(member.name, logits[:edge, :, index].copy(), logits[edge:, :, index].copy())
            if index in self.kept:
                by_kind = np.bincount([expert.kind for expert in self.experts], shares[:, index], len(PRIOR))
                learned = {"variables": self._variables(index, sharpness[index] * shares[:, index])}
                details = {"shares": Kinds(*by_kind.tolist())._asdict()}
                fitted = dataclasses.replace(fitted, learned=learned, details=details)
            yield fitted

    def balanced(self, outputs: np.ndarray, labellings: list[int] | slice = slice(None)) -> np.ndarray:
        """Returns `(row, class, labelling)`, as if all classes were equally common, and with a mean of 0 over them."""
        present = self.present[:, labellings]
        outputs = (outputs.reshape(len(outputs), *present.shape) * self.gains[:, labellings]).astype(np.float32)
        outputs -= outputs.sum(1, keepdims=True) * (present / present.sum(0))
        return outputs

    def _inner_targets(
        self, targets: np.ndarray, groups: Rows
    ) -> tuple[np.ndarray, Float[np.ndarray, "window labelling"]]:
        """Returns the targets less what a model without features would say, and each window's weight in the score.

        Leaving a group out makes its classes rarer, which must not count against the features.
        """
        strata = self.overlap.strata[self.train]
        cells = numbered(groups, strata)
        firsts, sums = np.unique(cells, return_index=True)[1], _sums_by(cells, targets)
        groups, strata = groups[firsts], strata[firsts]
        elsewhere = sums.sum(0) - _sums_by(groups, sums)[groups]
        in_stratum = _sums_by(strata, sums)[strata] - sums
        known = np.where(in_stratum.any(1, keepdims=True), in_stratum, elsewhere)
        importance = np.einsum("nkl,nkl->nl", targets, ((elsewhere > 0) * self.gains)[cells])
        return targets - (known / known.sum(1, keepdims=True))[cells], importance / np.maximum(importance.sum(0), 1e-30)

    def _weigh(self) -> tuple[Float[np.ndarray, "expert labelling"], PerLabelling]:
        """Returns the experts' weights, and the factor that turns their mean output into logits."""
        signal, power = np.array([(expert.signal, expert.power) for expert in self.experts]).swapaxes(0, 1)
        others = np.maximum(self.present.sum(0) - 1, 1)
        target_power = others / (others + 1)
        correlations = signal / np.sqrt(np.maximum(power, 1e-30) * target_power)
        # The fewer the trials, the more of a difference between the experts is luck.
        temperature = _TEMPERATURE + _TEMPERATURE_OF_ONE_TRIAL / len(self.fold.train)
        priors = np.log([[PRIOR[expert.kind] / expert.parts] for expert in self.experts])
        shares = scipy.special.softmax(priors + correlations / temperature, axis=0)
        # As in discriminant analysis: the distance between the classes' outputs, over their variance.
        distance = (shares * signal).sum(0) / target_power
        spread = (shares * np.sqrt(np.maximum(power - signal**2 / target_power, 0) / others)).sum(0)
        spread = np.maximum(spread, distance / _STRONGEST)
        sharpness = np.maximum(distance, _WEAKEST * spread) / np.maximum(spread, 1e-6) ** 2
        return shares, np.where(spread > 1e-6, sharpness, 1)

    def _variables(self, index: int, factors: np.ndarray) -> dict[str, dict]:
        weight = np.zeros((len(self.present), len(self.reference)), np.float32)
        for factor, expert in zip(factors, self.experts, strict=True):
            weight[:, expert.columns] += factor * expert.weights[:, :, self.kept.index(index)].T
        bias = np.where(self.present[:, index], 0, _NEVER).astype(np.float32)
        return {
            "params": {"classifier": {"weight": weight, "bias": bias}},
            "batch_stats": {"reference": self.reference},
        }


class _Overlap:
    """Training sets that have most of their trials in common, and so share each block's factorisation.

    Attributes:
        rows: The trial of each window that any of them trains on. `targets` has those windows' classes.
        labellings: The place of each distinct labelling on the last axis of `targets`, by the id of its array.
    """

    def __init__(
        self, sets: list[list[Member]], features: Trials, counts: np.ndarray, sizes: Kinds, strata: Groups | None
    ) -> None:
        self._features, self.counts, self.sizes, self._trial_strata = features, counts, sizes, strata
        self._trials = np.unique(np.concatenate([members[0].fold.train for members in sets]))
        self._is_large = counts[sets[0][0].fold.train].sum() > overlaps.MOST_WINDOWS
        self.rows = np.repeat(self._trials, counts[self._trials])
        self.strata = np.zeros_like(self.rows) if strata is None else strata[self.rows]
        folds = {id(member.fold.labels): member.fold for members in sets for member in members}
        self.labellings, one_hot = {key: index for index, key in enumerate(folds)}, np.eye(len(features.class_names))
        targets = [one_hot[fold.labels_in(features.table)[self.rows]] for fold in folds.values()]
        self.targets, self._members = np.stack(targets, axis=2, dtype=np.float32), sets

    def fit(self) -> Iterator[Fitted]:
        """Yields the members of all the sets."""
        sets = [_TrainingSet(members, self) for members in self._members]
        most = _MOST_FEATURES if self._is_large else sum(self.sizes)
        for kind, (size, end) in enumerate(zip(self.sizes, np.cumsum(self.sizes).tolist(), strict=True)):
            for part in range(parts := -(-size // most)):
                columns = slice(end - size + size * part // parts, end - size + size * (part + 1) // parts)
                self._add_experts(sets, kind, columns, parts)
        for training in sets:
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

    def _add_experts(self, sets: list[_TrainingSet], kind: int, columns: slice, parts: int) -> None:
        """Gives each training set its regressions on one block of features."""
        block = FeatureBlock(self._features, self.counts, self._trials, columns, self._trial_strata)
        targets = self.targets.reshape(len(block.x), -1).astype(float)
        strata = None if self._trial_strata is None else self.strata
        solver = (ThroughFeatures if self._is_large else ThroughWindows)(block.x, targets, strata)
        scales, solved = [block.scale(training.fold.train) for training in sets], []
        for scale, training in sorted(zip(scales, sets, strict=True), key=lambda pair: pair[0]):
            training.reference[columns] = block.mean(training.fold.train) if strata is None else 0
            penalties = [scale * penalty for penalty in PENALTIES]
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
            training.experts.append(_Expert(kind, columns, parts, *score, *balanced))


def _sums_by(groups: Rows, values: np.ndarray) -> np.ndarray:
    in_group = scipy.sparse.csr_array((np.ones(len(groups), values.dtype), (groups, np.arange(len(groups)))))
    return (in_group @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
