"""Weighing one training set's regressions by their scores on inner folds, for classes and for a number."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Float

from eegjax.methods.experts.ridge import Ridge
from eegjax.methods.method import Fitted, Member
from eegjax.models.experts import Kinds
from eegjax.splits.design import Rows, numbered

if TYPE_CHECKING:
    from eegjax.methods.experts.stacking import Overlap

# Covariances are the best single kind on most tasks, so they lead where a few trials cannot tell.
PRIOR = Kinds(spectrum=1, band_covariances=2, rhythm_covariance=2, narrow_peaks=1, waveform=1)
TOGETHER = "together"  # The regression on the features of all topics.

_TEMPERATURE, _TEMPERATURE_OF_ONE_TRIAL = 0.08, 2
_NEVER = -30  # The logit of a class that training lacks.
_WEAKEST, _STRONGEST = 0.1, 4  # The separation of the classes that the probabilities may assume, in SDs.
# Predicted numbers vary at least as if the features had this correlation with them. Were they much flatter, the folds'
# slopes and means would decide their order, and meaningless ratings would score well below 0.
_LEAST_CORRELATION = 0.3
_MOST_STRETCH = 100  # Features that hardly vary are not magnified without end.

PerLabelling = Float[np.ndarray, " labelling"]
PerExpert = Float[np.ndarray, "expert labelling"]


class Expert(NamedTuple):
    """One regression of one training set, on these columns: all or part of a kind of features.

    Attributes:
        prior: Its weight before any score.
        signal, power: Over the inner predictions, the mean output for the true class, and the mean squared length.
        outputs: For the validation and test windows.
        weights: For the labellings of the members that are kept.
        offset: What `outputs` has in addition to the weighted features.
    """

    kind: str
    columns: slice
    prior: float
    signal: PerLabelling
    power: PerLabelling
    outputs: Float[np.ndarray, "window class labelling"]
    weights: Float[np.ndarray, "feature class kept"]
    offset: Float[np.ndarray, "class labelling"] | None = None


class TrainingSet:
    """Collects the experts of members that differ only in their labels, and then weighs them."""

    penalties: ClassVar[tuple[float, ...]] = (1, 10)  # In units of the features' summed variance.

    @classmethod
    def kinds(cls, sizes: Kinds) -> dict[str, tuple[range, float]]:
        """Returns the columns and the prior weight of each kind of features."""
        each = zip(Kinds._fields, sizes, np.cumsum(sizes).tolist(), PRIOR, strict=True)
        return {name: (range(end - size, end), prior) for name, size, end, prior in each if any(sizes)}

    def __init__(self, members: Sequence[Member], overlap: "Overlap") -> None:
        self.members, self.overlap, self.fold = members, overlap, members[0].fold
        self.held_out = np.concatenate([self.fold.validation, self.fold.test])
        # Members with permuted labels keep no weights.
        self.kept = [index for index, member in enumerate(members) if member.fold.labels is None]
        self.labellings = np.array([overlap.labellings[id(member.fold.labels)] for member in members])
        self.train, classes = np.flatnonzero(np.isin(overlap.rows, self.fold.train)), overlap.targets.shape[1]
        self.columns = (np.arange(classes)[:, None] * len(overlap.labellings) + self.labellings).ravel()
        self.inner_folds = overlap.inner_folds(self.fold, self.train)
        self.experts: list[Expert] = []
        self.reference = np.zeros(max([sum(overlap.sizes), *(part.stop for part in overlap.topics.values())]), "f")
        self.sd = np.zeros(0)
        self._describe(overlap.targets[self.train][:, :, self.labellings])

    def _describe(self, targets: Float[np.ndarray, "window class labelling"]) -> None:
        class_sizes = targets.sum(0)
        self.present = class_sizes > 0
        self.bias = np.where(self.present, 0.0, _NEVER)
        self.limits = np.array([-np.inf, np.inf])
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

    def halfway(self, fitted: np.ndarray, targets: np.ndarray) -> Float[np.ndarray, "1 class labelling"]:
        """Returns the offset that moves a boundary from the mean of all windows, near the common class, to halfway."""
        return self.balanced(-((fitted * targets).sum(0) / np.maximum(targets.sum(0), 1))[None] / 2)

    def finish(self) -> Iterator[Fitted]:
        """Yields the members."""
        shares, gains = self._weigh()
        outputs = sum(factor * expert.outputs for factor, expert in zip(shares * gains, self.experts, strict=True))
        logits = np.clip(outputs + self.bias, *self.limits).astype(np.float32)
        edge = self.overlap.counts[self.fold.validation].sum()
        for index, member in enumerate(self.members):
            fitted = Fitted(member.name, logits[:edge, :, index].copy(), logits[edge:, :, index].copy())
            if index in self.kept:
                by_kind = dict.fromkeys([*self.kinds(self.overlap.sizes), *self.overlap.topics], 0.0)
                for expert, share in zip(self.experts, shares[:, index].tolist(), strict=True):
                    for kind, part in self._parts(expert, index).items():
                        by_kind[kind] += share * part
                learned = {"variables": self._variables(index, (shares * gains)[:, index])}
                fitted = dataclasses.replace(fitted, learned=learned, details={"shares": by_kind})
            yield fitted

    def _parts(self, expert: Expert, index: int) -> dict[str, float]:
        """Returns whom an expert's share is credited to. That of `TOGETHER` goes by each topic's squared weights."""
        if expert.kind != TOGETHER:
            return {expert.kind: 1}
        squares, first = (
            np.square(expert.weights[:, :, self.kept.index(index)], dtype=float) + 1e-30,
            expert.columns.start,
        )
        each = self.overlap.topics.items()
        return {
            topic: float(squares[span.start - first : span.stop - first].sum() / squares.sum()) for topic, span in each
        }

    def balanced(self, outputs: np.ndarray, labellings: list[int] | slice = slice(None)) -> np.ndarray:
        """Returns `(row, class, labelling)`, as if all classes were equally common, and with a mean of 0 over them."""
        present = self.present[:, labellings]
        outputs = (outputs.reshape(len(outputs), *present.shape) * self.gains[:, labellings]).astype(np.float32)
        outputs -= outputs.sum(1, keepdims=True) * (present / present.sum(0))
        return outputs

    def _inner_targets(
        self, targets: np.ndarray, groups: Rows
    ) -> tuple[np.ndarray, Float[np.ndarray, "window labelling"]]:
        """Returns the result of `_less_usual`, and each window's weight in the score."""
        ideal, elsewhere = self._less_usual(targets, groups)
        importance = np.einsum("nkl,nkl->nl", targets, (elsewhere > 0) * self.gains)
        return ideal, importance / np.maximum(importance.sum(0), 1e-30)

    def _less_usual(self, targets: np.ndarray, groups: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Returns the targets less what a model without features would say, and their sums over the other groups.

        Leaving a group out makes its classes rarer, which must not count against the features.
        """
        strata = self.overlap.strata[self.train]
        cells = numbered(groups, strata)
        firsts = np.unique(cells, return_index=True)[1]
        groups, strata = groups[firsts], strata[firsts]

        def of_others(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sums = _sums_by(cells, values)
            return _sums_by(strata, sums)[strata] - sums, sums.sum(0) - _sums_by(groups, sums)[groups]

        sums, counts = of_others(targets), of_others(np.ones((len(targets), 1, 1), targets.dtype))
        usual = np.where(counts[0] > 0, *sums) / np.where(counts[0] > 0, *counts)
        return targets - usual[cells], sums[1][cells]

    def _shares(self, correlations: PerExpert) -> PerExpert:
        # The fewer the trials, the more of a difference between the experts is luck.
        temperature = _TEMPERATURE + _TEMPERATURE_OF_ONE_TRIAL / len(self.fold.train)
        priors = np.log([[expert.prior] for expert in self.experts])
        return scipy.special.softmax(priors + correlations / temperature, axis=0)

    def _weigh(self) -> tuple[PerExpert, np.ndarray]:
        """Returns the experts' weights, and the factors that turn their outputs into logits."""
        signal, power = np.array([(expert.signal, expert.power) for expert in self.experts]).swapaxes(0, 1)
        others = np.maximum(self.present.sum(0) - 1, 1)
        target_power = others / (others + 1)
        shares = self._shares(signal / np.sqrt(np.maximum(power, 1e-30) * target_power))
        # As in discriminant analysis: the distance between the classes' outputs, over their variance.
        distance = (shares * signal).sum(0) / target_power
        spread = (shares * np.sqrt(np.maximum(power - signal**2 / target_power, 0) / others)).sum(0)
        spread = np.maximum(spread, distance / _STRONGEST)
        sharpness = np.maximum(distance, _WEAKEST * spread) / np.maximum(spread, 1e-6) ** 2
        return shares, np.where(spread > 1e-6, sharpness, 1)

    def _variables(self, index: int, factors: np.ndarray) -> dict[str, dict]:
        weight = np.zeros((len(self.present), len(self.reference)), np.float32)
        bias = self.bias[:, index].astype(np.float32)
        for factor, expert in zip(factors, self.experts, strict=True):
            bias += 0 if expert.offset is None else factor * expert.offset[:, index]
            weight[:, expert.columns] += factor * expert.weights[:, :, self.kept.index(index)].T
        return {
            "params": {"classifier": {"weight": weight, "bias": bias}},
            "batch_stats": {"reference": self.reference} | ({"sd": self.sd.astype("f")} if len(self.sd) else {}),
        }


class NumberSet(TrainingSet):
    """The same for a number. Each expert is stretched by the slope of the number on its inner predictions.

    Predictions stay within the range of the training labels, which a flat or saturated window would leave by far.
    """

    penalties: ClassVar[tuple[float, ...]] = (0.1, 1, 10)

    @classmethod
    def kinds(cls, sizes: Kinds) -> dict[str, tuple[range, float]]:
        """One more regression reads the first three kinds together, so that overall power can correct the spectrum."""
        return super().kinds(sizes) | ({"joint_power": (range(sum(sizes[:3])), sum(PRIOR[:3]))} if any(sizes) else {})

    def _variables(self, index: int, factors: np.ndarray) -> dict[str, dict]:
        variables = super()._variables(index, factors)
        variables["batch_stats"]["limits"] = self.limits[:, 0, index]
        return variables

    def _describe(self, targets: np.ndarray) -> None:
        self.bias, self.limits = targets.mean(0, dtype=float), np.array([targets.min(0), targets.max(0)])
        self.present = np.ones_like(self.bias, bool)
        if self.inner_folds is not None:
            self._ideal = self._less_usual(targets.astype(float), self.inner_folds[self.train])[0][:, 0]

    def score(self, ridges: list[Ridge]) -> list[tuple[PerLabelling, PerLabelling]]:
        if self.inner_folds is None:
            return super().score(ridges)
        inner = (self._ideal - residuals for residuals, _ in ridges)
        return [((y * self._ideal).mean(0), np.square(y).mean(0)) for y in inner]

    def balanced(self, outputs: np.ndarray, labellings: list[int] | slice = slice(None)) -> np.ndarray:
        return outputs[:, None]

    def halfway(self, fitted: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.zeros((1, *self.bias.shape))

    def _weigh(self) -> tuple[PerExpert, PerExpert]:
        signal, power = np.array([(expert.signal, expert.power) for expert in self.experts]).swapaxes(0, 1)
        if self.inner_folds is None:
            return self._shares(signal), np.ones_like(signal)
        variance = np.square(self._ideal).mean(0)
        varies = power > 1e-12 * variance  # Constant features leave only rounding.
        stretch = np.sqrt(np.divide(variance, power, out=np.zeros_like(power), where=varies))
        correlations = np.divide(signal * stretch, variance, out=np.zeros_like(power), where=variance > 0)
        return self._shares(correlations), np.minimum(
            np.maximum(correlations, _LEAST_CORRELATION) * stretch, _MOST_STRETCH
        )


def _sums_by(groups: Rows, values: np.ndarray) -> np.ndarray:
    in_group = scipy.sparse.csr_array((np.ones(len(groups), values.dtype), (groups, np.arange(len(groups)))))
    return (in_group @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
