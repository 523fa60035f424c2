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
from eegjax.training.experts_input import Block, Features, Loaded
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
        features = Features(model_inputs(self.network, trials, windowing)[1], sizes, adapt=self.network.adapt)
        labels, classes = trials.table["label"].to_numpy(), len(trials.class_names)
        for pool in find_pools(members, labels, features.counts, classes):
            yield _fit_pool(pool, features, labels, classes)


class _Expert(NamedTuple):
    """One regression of one training set.

    Attributes:
        signal, power: Over the inner predictions, the mean output for the true class, and the mean squared length.
        outputs: For the validation and test windows.
        weights: For the labellings of the members that are kept.
    """

    block: Block
    signal: PerLabelling
    power: PerLabelling
    outputs: Float[np.ndarray, "window class labelling"]
    weights: Float[np.ndarray, "feature class kept"]


class _Stack:
    """Collects the experts of members that differ only in their labels, and then weighs them."""

    def __init__(self, alike: Alike, windows: "_PoolWindows") -> None:
        self.members, self.windows = alike.members, windows
        self.fold = fold = alike.members[0].fold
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

    def score(self, ridges: list[Ridge]) -> list[tuple[PerLabelling, PerLabelling]]:
        """Returns the signal and the power of each regression's inner predictions."""
        if self.task.groups is None:
            return [(np.zeros(len(self.members)),) * 2] * len(ridges)
        targets = self.windows.targets[self.task.train][:, :, self.labellings]
        ideal, importance = self._inner_targets(targets, self.task.groups[self.task.train])
        inner = (self.balanced(ideal - np.reshape(own.residuals, targets.shape)) for own in ridges)  # type: ignore[arg-type]
        return [
            (np.einsum("nl,nkl,nkl->l", importance, own, targets), np.einsum("nl,nkl,nkl->l", importance, own, own))
            for own in inner
        ]

    def of_kept(self, ridge: Ridge) -> np.ndarray:
        """Returns the coefficients of the members whose weights are kept."""
        by_labelling = ridge.coefficients.reshape(-1, *self.present.shape)
        return by_labelling[:, :, self.kept].reshape(len(by_labelling), -1)

    def finish(self) -> Iterator[Fitted]:
        """Yields the members."""
        shares, sharpness = self._weigh()
        outputs = sum(share * own.outputs for share, own in zip(shares, self.experts, strict=True))
        logits = np.where(self.present, sharpness * outputs, _NEVER).astype(np.float32)
        edge = self.windows.features.counts[self.fold.validation].sum()
        for index, member in enumerate(self.members):
            fitted = Fitted(member.name, logits[:edge, :, index].copy(), logits[edge:, :, index].copy())
            if index in self.kept:
                by_kind = np.bincount([own.block.kind for own in self.experts], shares[:, index], len(PRIOR))
                learned = {"variables": self._variables(index, sharpness[index] * shares[:, index])}
                fitted = dataclasses.replace(fitted, learned=learned, shares=Kinds(*by_kind.tolist())._asdict())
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
        strata = self.windows.strata[self.task.train]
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
        temperature = _TEMPERATURE + _TEMPERATURE_OF_ONE_TRIAL / len(self.fold.train)
        priors = np.log([[PRIOR[own.block.kind] / own.block.parts] for own in self.experts])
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
            weight[:, own.block.columns] += factor * own.weights[:, :, self.kept.index(index)].T
        bias = np.where(self.present[:, index], 0, _NEVER).astype(np.float32)
        return {
            "params": {"classifier": {"weight": weight, "bias": bias}},
            "batch_stats": {"reference": self.reference},
        }


class _PoolWindows:
    """The windows that a pool trains on: each one's trial, its session if adapting, and its targets."""

    def __init__(self, pool: Pool, features: Features, labels: np.ndarray, classes: int) -> None:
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


def _fit_pool(pool: Pool, features: Features, labels: np.ndarray, classes: int) -> list[Fitted]:
    windows = _PoolWindows(pool, features, labels, classes)
    stacks = [_Stack(alike, windows) for alike in pool.sets]
    for block in features.blocks(_MOST_FEATURES if pool.is_large else features.width):
        _add_experts(stacks, pool, windows, block)
    return [fitted for stack in stacks for fitted in stack.finish()]


def _add_experts(stacks: list[_Stack], pool: Pool, windows: _PoolWindows, block: Block) -> None:
    """Gives each stack its regressions on one block of features."""
    loaded, adapts = Loaded(windows.features, pool.rows, block.columns), windows.features.sessions is not None
    targets, strata = windows.targets.reshape(len(loaded.x), -1).astype(float), windows.strata if adapts else None
    solver = (ThroughFeatures if pool.is_large else ThroughWindows)(loaded.x, targets, strata)
    scales, found = [loaded.scale(stack.fold.train) for stack in stacks], []
    for scale, stack in sorted(zip(scales, stacks, strict=True), key=lambda pair: pair[0]):
        stack.reference[block.columns] = 0 if adapts else loaded.mean(stack.fold.train)
        ridges = list(solver.solve(stack.task, [scale * own for own in PENALTIES]))
        outputs: list[np.ndarray | None] = [None] * len(ridges)
        if len(stack.kept) < len(stack.members):  # The weights of many permutations would cost more than their use.
            coefficients = np.hstack([own.coefficients for own in ridges])
            outputs[:] = np.hsplit(
                solver.apply(loaded.centred(stack.held_out, stack.fold.train), coefficients), len(ridges)
            )
        found += [(stack, *own) for own in zip(stack.score(ridges), outputs, map(stack.of_kept, ridges), strict=True)]
    # One product for all, since each would read all the features.
    edges = np.cumsum([kept.shape[1] for *_, kept in found])[:-1]
    all_weights = np.hsplit(solver.weights(np.hstack([kept for *_, kept in found])), edges)
    for (stack, score, output, _), weights in zip(found, all_weights, strict=True):
        output = loaded.centred(stack.held_out, stack.fold.train) @ weights if output is None else output
        stack.experts.append(_Expert(block, *score, stack.balanced(output), stack.balanced(weights, stack.kept)))
