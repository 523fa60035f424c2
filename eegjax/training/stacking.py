"""The learner of the default model: ridge regressions on each kind of features, weighted by their inner scores.

It has a closed form, so its members are not trained one by one. `pools` finds what they share, and `ridge` solves.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Float, Int

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.models.experts import Kinds
from eegjax.splits.design import Rows, numbered
from eegjax.training.inputs import model_inputs
from eegjax.training.linear import LinearLearner
from eegjax.training.member import Fitted, Member
from eegjax.training.pools import HALVES, Alike, Pool, find_pools, inner_levels
from eegjax.training.ridge import INNER_FOLDS, Ridge, Task, ThroughFeatures, ThroughWindows

PENALTIES = (1, 10)  # In units of the features' summed variance.
# Covariances are the best single kind on most tasks, so they lead where a few trials cannot tell.
PRIOR = Kinds(spectrum=1, band_covariances=2, rhythm_covariance=2, narrow_peaks=1, waveform=1)

_TEMPERATURE, _TEMPERATURE_OF_ONE_TRIAL = 0.08, 2
_MOST_FEATURES = 2200  # Of one regression on a large training set, whose cost grows with their cube.
_NEVER = -30  # The logit of a class that training lacks.
_WEAKEST, _STRONGEST = 0.1, 4  # The separation of the classes that the probabilities may assume, in SDs.

PerLabelling = Float[np.ndarray, " labelling"]


@dataclasses.dataclass(frozen=True, eq=False)
class StackLearner(LinearLearner):
    """Fits `RidgeExperts`. Going on from earlier weights is left to `LinearLearner`."""

    def solves_together(self, members: Sequence[Member]) -> bool:
        return all(member.start is None for member in members)

    def solve_together(self, trials: Trials, windowing: Windowing, members: Sequence[Member]) -> Iterator[list[Fitted]]:
        window = jax.ShapeDtypeStruct((1, len(trials.ch_names), windowing.length), np.float32)
        sizes = Kinds(*(own.shape[1] for own in jax.eval_shape(lambda x: self.network.kinds(x), window)))
        features = _Features(model_inputs(self.network, trials, windowing)[1], sizes, adapt=self.network.adapt)
        labels, classes = trials.table["label"].to_numpy(), len(trials.class_names)
        for pool in find_pools(members, labels, features.counts, classes):
            yield _fit_pool(pool, features, labels, classes)


class _Features:
    """Reads the cached features of any trials, a range of columns at a time."""

    def __init__(self, trials: Trials, sizes: Kinds, *, adapt: bool) -> None:
        self.sizes, self.width, self._readers, table = sizes, sum(sizes), trials.readers, trials.table
        self.counts = table["num_samples"].to_numpy() // self.width
        self.sessions = numbered(table["dataset"], table["subject"], table["session"]) if adapt else None
        self._means = np.zeros((1 if self.sessions is None else self.sessions.max() + 1, self.width))
        if self.sessions is not None:
            for row, session in enumerate(self.sessions):
                self._means[session] += self._of_trial(row).sum(0, dtype=float)
            self._means /= np.bincount(self.sessions, self.counts)[:, None]

    def read(self, rows: Rows, columns: slice) -> Float[np.ndarray, "window feature"]:
        """Returns the trials' windows. If adapting, each has lost its session's mean."""
        x, end = np.empty((self.counts[rows].sum(), columns.stop - columns.start), np.float32), 0
        for row in rows:
            start, end = end, end + self.counts[row]
            x[start:end] = self._of_trial(row)[:, columns]
            if self.sessions is not None:
                x[start:end] -= self._means[self.sessions[row], columns]
        return x

    def blocks(self, most: float) -> Iterator[tuple[int, slice, float]]:
        """Yields the kind, the columns and the prior weight of each set of features that is regressed on."""
        for kind, (size, end) in enumerate(zip(self.sizes, np.cumsum(self.sizes).tolist(), strict=True)):
            count = int(np.ceil(size / min(most, self.width)))
            for part in range(count):
                first, last = (end - size + size * own // count for own in (part, part + 1))
                yield kind, slice(first, last), PRIOR[kind] / count

    def _of_trial(self, row: int) -> np.ndarray:
        return self._readers[row]().reshape(-1, self.width)


class _Expert(NamedTuple):
    """One regression of one training set.

    Attributes:
        signal, power: Over the inner predictions, the mean output for the true class, and the mean squared length.
        outputs: For the validation and test windows.
        weights: For the labellings of the members that are kept.
    """

    kind: int
    columns: slice
    prior: float
    signal: PerLabelling
    power: PerLabelling
    outputs: Float[np.ndarray, "window class labelling"]
    weights: Float[np.ndarray, "feature class kept"]


class _Stack:
    """Collects the experts of members that differ only in their labels, and then weighs them."""

    def __init__(self, alike: Alike, windows: "_PoolWindows") -> None:
        self.members, self.windows, fold = alike.members, windows, alike.members[0].fold
        self.held_out = np.concatenate([fold.validation, fold.test])
        self.kept = [index for index, own in enumerate(self.members) if own.fold.labels is None]
        self.labellings = np.array([windows.labellings[id(own.fold.labels)] for own in self.members])
        train, classes = np.flatnonzero(np.isin(windows.rows, fold.train)), windows.targets.shape[1]
        columns = (np.arange(classes)[:, None] * len(windows.labellings) + self.labellings).ravel()
        self.task = Task(train, windows.inner_folds(alike, train), columns)
        self.experts: list[_Expert] = []
        self.reference = np.zeros(windows.features.width, np.float32)
        self.class_sizes = windows.targets[train][:, :, self.labellings].sum(0)
        self.present = self.class_sizes > 0
        # Dividing an output by its class's share gives all classes the same weight.
        self.gains = self.present * len(train) / np.maximum(self.class_sizes, 1)

    def add(self, block: tuple[int, slice, float], ridges: Iterator[Ridge], held_out: np.ndarray) -> None:
        """Scores the regressions on one set of features, and applies them to the centred held-out windows."""
        classes, count = self.present.shape
        kept = (np.arange(classes)[:, None] * count + np.array(self.kept, int)).ravel()
        targets = self.windows.targets[self.task.train][:, :, self.labellings]
        ideal, importance = self._inner_targets(targets) if self.task.groups is not None else (None, None)
        for ridge in ridges:
            signal = power = np.zeros(count)
            if ridge.residuals is not None:
                inner = self._balanced(ideal - ridge.residuals.reshape(targets.shape))
                signal = np.einsum("nl,nkl,nkl->l", importance, inner, targets)
                power = np.einsum("nl,nkl,nkl->l", importance, inner, inner)
            outputs = self._balanced(ridge.apply(held_out).reshape(-1, classes, count)).astype(np.float32)
            weights = ridge.weights(kept).reshape(held_out.shape[1], classes, len(kept) // classes)
            weights = self._balanced(weights, self.kept).astype(np.float32)
            self.experts.append(_Expert(*block, signal, power, outputs, weights))

    def finish(self) -> Iterator[Fitted]:
        """Yields the members."""
        shares, sharpness = self._weigh()
        outputs = sum(share * own.outputs for share, own in zip(shares, self.experts, strict=True))
        logits = np.where(self.present, sharpness * outputs, _NEVER).astype(np.float32)
        edge = self.windows.features.counts[self.members[0].fold.validation].sum()
        for index, member in enumerate(self.members):
            fitted = Fitted(member.name, logits[:edge, :, index].copy(), logits[edge:, :, index].copy())
            if index in self.kept:
                by_kind = np.bincount([own.kind for own in self.experts], shares[:, index], len(PRIOR))
                learned = {"variables": self._variables(index, sharpness[index] * shares[:, index])}
                fitted = dataclasses.replace(fitted, learned=learned, shares=Kinds(*by_kind.tolist())._asdict())
            yield fitted

    def _balanced(self, outputs: np.ndarray, labellings: list[int] | slice = slice(None)) -> np.ndarray:
        present, outputs = self.present[:, labellings], outputs * self.gains[:, labellings]
        outputs -= outputs.sum(1, keepdims=True) * (present / present.sum(0))
        return outputs

    def _inner_targets(self, targets: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "window labelling"]]:
        """Returns the targets less what a model without features would say, and each window's weight in the score.

        Leaving a group out makes its classes rarer, which must not count against the features.
        """
        assert self.task.groups is not None
        groups, strata = self.task.groups[self.task.train], self.windows.strata[self.task.train]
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
        signal, power = np.array([(own.signal, own.power) for own in self.experts]).swapaxes(0, 1)
        others = np.maximum(self.present.sum(0) - 1, 1)
        target_power = others / (others + 1)
        correlations = signal / np.sqrt(np.maximum(power, 1e-30) * target_power)
        # The fewer the trials, the more of a difference between the experts is luck.
        temperature = _TEMPERATURE + _TEMPERATURE_OF_ONE_TRIAL / len(self.members[0].fold.train)
        priors = np.log([[own.prior] for own in self.experts])
        shares = scipy.special.softmax(priors + correlations / temperature, axis=0)
        # As in discriminant analysis: the distance between the classes' outputs, over their variance.
        distance = (shares * signal).sum(0) / target_power
        spread = (shares * np.sqrt(np.maximum(power - signal**2 / target_power, 0) / others)).sum(0)
        spread = np.maximum(spread, distance / _STRONGEST)
        sharpness = np.maximum(distance, _WEAKEST * spread) / np.maximum(spread, 1e-6) ** 2
        return shares, np.where(spread > 1e-6, sharpness, 1)

    def _variables(self, index: int, factors: np.ndarray) -> dict[str, dict]:
        weight = np.zeros((len(self.present), len(self.reference)), np.float32)
        for factor, own in zip(factors, self.experts, strict=True):
            weight[:, own.columns] += factor * own.weights[:, :, self.kept.index(index)].T
        bias = np.where(self.present[:, index], 0, _NEVER).astype(np.float32)
        return {
            "params": {"classifier": {"weight": weight, "bias": bias}},
            "batch_stats": {"reference": self.reference},
        }


class _PoolWindows:
    """The windows that a pool trains on: each one's trial, its session if adapting, and its targets."""

    def __init__(self, pool: Pool, features: _Features, labels: np.ndarray, classes: int) -> None:
        self.features, self._is_large, counts = features, pool.is_large, features.counts[pool.rows]
        self.rows = np.repeat(pool.rows, counts)
        self.strata = np.zeros_like(self.rows) if features.sessions is None else features.sessions[self.rows]
        folds = (own.fold for alike in pool.sets for own in alike.members)
        distinct = {id(fold.labels): labels if fold.labels is None else fold.labels for fold in folds}
        self.labellings = {key: index for index, key in enumerate(distinct)}
        self.targets = np.stack([np.eye(classes, dtype="f")[own[self.rows]] for own in distinct.values()], axis=2)
        self._halves = np.concatenate([np.arange(count) * 2 // count for count in counts])

    def inner_folds(self, alike: Alike, train: Rows) -> Int[np.ndarray, " window"] | None:
        """Each group is a fold. A large training set has five, to which a group belongs whatever else is there."""
        if alike.level is None or alike.level == HALVES:
            return self._halves if alike.level else None
        groups = inner_levels(alike.members[0], len(self.features.counts))[alike.level][self.rows]
        if self._is_large:  # The second term keeps classes that repeat every five trials from filling one fold each.
            groups = (groups + groups // INNER_FOLDS) % INNER_FOLDS
        return groups if np.ptp(groups[train]) else None


def _sums_by(groups: Rows, values: np.ndarray) -> np.ndarray:
    members = scipy.sparse.csr_array((np.ones(len(groups), values.dtype), (groups, np.arange(len(groups)))))
    return (members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _fit_pool(pool: Pool, features: _Features, labels: np.ndarray, classes: int) -> list[Fitted]:
    windows = _PoolWindows(pool, features, labels, classes)
    stacks = [_Stack(alike, windows) for alike in pool.sets]
    for block in features.blocks(_MOST_FEATURES if pool.is_large else np.inf):
        _add_experts(stacks, pool, windows, block)
    return [fitted for stack in stacks for fitted in stack.finish()]


def _add_experts(stacks: list[_Stack], pool: Pool, windows: _PoolWindows, block: tuple[int, slice, float]) -> None:
    """Gives each stack its regressions on one set of features."""
    features, columns, counts = windows.features, block[1], windows.features.counts
    x, adapts = features.read(pool.rows, columns), features.sessions is not None
    starts = dict(zip(pool.rows.tolist(), (np.cumsum(counts[pool.rows]) - counts[pool.rows]).tolist(), strict=True))
    sums, squares = np.zeros((len(counts), x.shape[1])), np.zeros(len(counts))
    for row, start in starts.items():
        own = x[start : start + counts[row]].astype(float)
        sums[row], squares[row] = own.sum(0), np.vdot(own, own)

    def mean(rows: Rows) -> np.ndarray:
        return sums[rows].sum(0) / max(counts[rows].sum(), 1)

    def scale(rows: Rows) -> float:
        """The summed variance, rounded so coarsely that most folds get the same, and can share a factorisation."""
        level = squares[rows].sum() / counts[rows].sum()
        return float(10 ** (np.round(2 * np.log10(max(level - np.square(mean(rows)).sum(), 1e-9 * level, 1e-12))) / 2))

    targets = windows.targets.reshape(len(x), -1).astype(float)
    solver = (ThroughFeatures if pool.is_large else ThroughWindows)(x, targets, windows.strata if adapts else None)
    scales = [scale(stack.members[0].fold.train) for stack in stacks]
    for unit, stack in sorted(zip(scales, stacks, strict=True), key=lambda pair: pair[0]):
        train = stack.members[0].fold.train
        stack.reference[columns] = 0 if adapts else mean(train)
        held_out = [np.zeros((0, x.shape[1]))]
        for row in stack.held_out.tolist():
            own = (
                x[starts[row] : starts[row] + counts[row]] if row in starts else features.read(np.array([row]), columns)
            )
            # Where a session is trained on too, its training trials are the reference. Its own mean would depend on
            # the test trial, and so give away which class is missing from the rest.
            session = None if features.sessions is None else train[features.sessions[train] == features.sessions[row]]
            held_out.append(own - (stack.reference[columns] if session is None else mean(session)))
        stack.add(block, solver.solve(stack.task, [unit * own for own in PENALTIES]), np.concatenate(held_out))
