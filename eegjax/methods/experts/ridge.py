"""Ridge regression for many training sets that are mostly the same windows, each with its inner folds.

What depends on the windows alone is computed once for their union. Each training set then removes the other rows
again exactly, so that they have no effect on it beyond rounding. Labels enter last, and only linearly: many
permutations of them are just more columns.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

Rows = Int[np.ndarray, " row"]
Columns = Float[np.ndarray, "row column"]
# For one penalty: each training row's target less the prediction of a model without its inner fold, or None if there
# are no inner folds; and the coefficients, which the solver's `apply` and `weights` take.
Ridge = tuple[Columns | None, Columns]

INNER_FOLDS = 5

_PASSES = 100  # Passing through a matrix in memory takes about as long as this many operations on each entry.
_CHUNK_ROWS, _ROWS_IN_CACHE = 4096, 32
_STRATUM_FREEDOM = 100  # A stratum's intercept is penalised this many times less than the features together.


class ThroughWindows:
    """Solves with a matrix of window by window, so the number of features hardly matters.

    With the kernel K, let A = (K + penalty)^-1. The dual weights are A y, and a model that lacks the rows G misses
    their targets by A[G, G]^-1 (A y)[G]. A without some rows E is the Schur complement A - A[:, E] A[E, E]^-1 A[E, :].

    Args:
        strata: Each row's stratum, if each stratum is to have an intercept.
    """

    def __init__(self, x: np.ndarray, targets: Columns, strata: Rows | None) -> None:
        self._x, self._targets, self._strata = x.astype(float), targets, strata
        self._x -= self._x.mean(0)  # For precision alone: the intercept makes up for any shift.
        self._inverses: dict[tuple[float, float], tuple[np.ndarray, Columns]] = {}

    def apply(self, vectors: np.ndarray, coefficients: Columns) -> Columns:
        """Returns the vectors times the weights."""
        return np.linalg.multi_dot([vectors, self._x.T, coefficients])

    def weights(self, coefficients: Columns) -> Float[np.ndarray, "feature column"]:
        return self._x.T @ coefficients

    def solve(self, train: Rows, groups: Rows | None, columns: Rows, penalties: list[float]) -> Iterator[Ridge]:
        """Yields the solution for these rows and these columns of the targets, for each penalty.

        Args:
            groups: The inner fold of each row of the union.
            penalties: The first is of the order of the features' summed variance.
        """
        size = len(self._x)
        others, batches = np.setdiff1d(np.arange(size), train), _groups_by_size(train, groups)
        if (penalties[0], penalties[0]) not in self._inverses:
            self._inverses = {}  # They are large, and training sets come in the order of their penalties.
        for penalty in penalties:
            inverse, dual = self._inverse(penalty, penalties[0])
            dual, removed = dual[:, columns], np.zeros((0, size))
            if len(others):
                # NumPy alone: SciPy has its own threads, and the two hold each other up between short calls.
                root = np.linalg.inv(np.linalg.cholesky(inverse[np.ix_(others, others)]))
                removed = root @ inverse[others]
                dual -= removed.T @ (root @ dual[others])
                dual[others] = 0
            residuals = np.empty_like(dual)
            for rows in batches:
                correction = np.ascontiguousarray(removed.T[rows])
                blocks = inverse[rows[:, :, None], rows[:, None]] - correction @ correction.mT
                residuals[rows] = np.linalg.solve(blocks, dual[rows])
            yield residuals[train] if batches else None, dual

    def _inverse(self, penalty: float, scale: float) -> tuple[np.ndarray, Columns]:
        if (penalty, scale) not in self._inverses:
            inverse = self._invert(penalty, _STRATUM_FREEDOM * scale)
            sums = inverse.sum(0)
            for first in range(0, len(inverse), _ROWS_IN_CACHE):  # This adds an intercept that has no penalty.
                rows = slice(first, first + _ROWS_IN_CACHE)
                inverse[rows] -= sums[rows, None] * (sums / sums.sum())
            self._inverses[penalty, scale] = inverse, inverse @ self._targets
        return self._inverses[penalty, scale]

    def _invert(self, penalty: float, freedom: float) -> np.ndarray:
        size, width = self._x.shape
        in_stratum = np.zeros((size, 0)) if self._strata is None else self._strata[:, None] == np.unique(self._strata)
        if width + in_stratum.shape[1] < size / 2:  # Then Woodbury's identity is cheaper.
            x = np.hstack([self._x, np.sqrt(freedom) * in_stratum])
            root = x @ np.linalg.inv(np.linalg.cholesky(x.T @ x + penalty * np.eye(x.shape[1]))).T
            inverse = root @ root.T
            inverse.flat[:: size + 1] -= 1
            inverse /= -penalty
            return inverse
        matrix = self._kernel.copy()
        for rows in map(np.flatnonzero, in_stratum.T):
            matrix[np.ix_(rows, rows)] += freedom
        matrix.flat[:: size + 1] += penalty
        return scipy.linalg.inv(matrix.T, overwrite_a=True, check_finite=False, assume_a="pos").T

    @functools.cached_property
    def _kernel(self) -> np.ndarray:
        return self._x @ self._x.T


def _groups_by_size(train: Rows, groups: Rows | None) -> list[Int[np.ndarray, "group row"]]:
    if groups is None:
        return []
    rows = train[np.argsort(groups[train], kind="stable")]
    _, firsts, sizes = np.unique(groups[rows], return_index=True, return_counts=True)
    return [rows[firsts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]


class _SolvesForWeights:
    """A solver whose coefficients are the weights of the features themselves."""

    def apply(self, vectors: np.ndarray, coefficients: Columns) -> Columns:
        """Returns the vectors times the weights."""
        return vectors @ coefficients

    def weights(self, coefficients: Columns) -> Float[np.ndarray, "feature column"]:
        return coefficients


class ThroughFewFeatures(_SolvesForWeights):
    """Gives the results of `ThroughWindows` with matrices of feature by feature, one for each training set.

    With the design Z and S = Z'Z + penalty, a model that lacks the rows G misses their targets by
    (I - Z[G] S^-1 Z[G]')^-1 times their residuals. For many rows it is cheaper to solve again with S - Z[G]'Z[G].
    """

    def __init__(self, x: np.ndarray, targets: Columns, strata: Rows | None) -> None:
        in_stratum = np.zeros((len(x), 0)) if strata is None else strata[:, None] == np.unique(strata)
        self._design = np.hstack([x - x.mean(0, dtype=float), in_stratum, np.ones((len(x), 1))])
        self._targets, self._width, self._squares = targets, x.shape[1], self._design.T @ self._design
        self._group_squares: dict[int, tuple[Rows, np.ndarray]] = {}

    def solve(self, train: Rows, groups: Rows | None, columns: Rows, penalties: list[float]) -> Iterator[Ridge]:
        """As `ThroughWindows.solve`."""
        design, targets, batches = self._design, self._targets[:, columns], _groups_by_size(train, groups)
        others = np.setdiff1d(np.arange(len(design)), train)
        squares = self._squares - (left_out := design[others]).T @ left_out
        targets[others] = 0
        products, size = design.T @ targets, len(squares)
        for penalty in penalties:
            diagonal = np.full(size, penalty / (_STRATUM_FREEDOM * penalties[0]))
            diagonal[: self._width], diagonal[-1] = penalty, 0
            matrix = squares + np.diag(diagonal)
            weights = np.linalg.solve(matrix, products)
            residuals, root = targets - design @ weights, None
            for batch in batches:
                if _is_large_group(batch.shape[1], size):
                    for rows in batch:
                        rest, z = matrix - self._squares_of(rows), design[rows]
                        residuals[rows] += z @ np.linalg.solve(rest, z.T @ residuals[rows])
                    continue
                root = np.linalg.inv(np.linalg.cholesky(matrix)).T if root is None else root
                whitened = (design[batch.ravel()] @ root).reshape(*batch.shape, size)
                residuals[batch] = np.linalg.solve(np.eye(batch.shape[1]) - whitened @ whitened.mT, residuals[batch])
            yield residuals[train] if batches else None, weights[: self._width]

    def _squares_of(self, rows: Rows) -> np.ndarray:
        """Most training sets have the same groups, so the last sums for each are kept."""
        if not np.array_equal(self._group_squares.get(first := int(rows[0]), (rows[:0],))[0], rows):
            self._group_squares[first] = rows, (z := self._design[rows]).T @ z
        return self._group_squares[first][1]


def exact_solver(
    shape: tuple[int, ...], train: Rows, groups: Rows | None, num_sets: int
) -> type[ThroughWindows | ThroughFewFeatures]:
    """Returns the solver that needs fewer operations for features of this shape, and training sets like this one."""
    (size, width), batches = map(float, shape), [batch.shape for batch in _groups_by_size(train, groups)]
    others = size - len(train)
    of_groups = sum(count * rows**2 * (2 * others + rows) for count, rows in batches)
    by_windows = size**2 * min(width + _PASSES, size) + num_sets * (2 * others**2 * size + of_groups)
    of_groups = sum(count * width**2 * (width if _is_large_group(rows, width) else 2 * rows) for count, rows in batches)
    by_features = num_sets * (2 * width**3 + others * width**2 / 2 + of_groups + _PASSES * size * width)
    return ThroughFewFeatures if by_features < by_windows else ThroughWindows


def _is_large_group(rows: int, width: float) -> bool:
    return 3 * rows > width


class _Sums(NamedTuple):
    """Sums over some rows: all that a regression needs of them."""

    squares: Float[np.ndarray, "feature feature"]
    products: Float[np.ndarray, "feature column"]
    features: Float[np.ndarray, "stratum feature"]
    targets: Float[np.ndarray, "stratum column"]
    counts: Float[np.ndarray, "stratum 1"]

    def without(self, other: "_Sums") -> "_Sums":
        return _Sums(*(whole - taken for whole, taken in zip(self, other, strict=True)))


class ThroughFeatures(_SolvesForWeights):
    """Solves with a matrix of feature by feature, so the number of windows hardly matters. It suits few inner folds."""

    def __init__(self, x: np.ndarray, targets: Columns, strata: Rows | None) -> None:
        self._x, self._targets = x, targets
        self._strata = np.zeros(len(x), int) if strata is None else np.unique(strata, return_inverse=True)[1]
        self._folds: tuple[bytes, dict[int, _Sums]] = b"", {}

    def solve(self, train: Rows, groups: Rows | None, columns: Rows, penalties: list[float]) -> Iterator[Ridge]:
        """As `ThroughWindows.solve`."""
        has_folds, groups = groups is not None, np.zeros(len(self._x), int) if groups is None else groups
        if self._folds[0] != groups.tobytes():
            self._folds = groups.tobytes(), {fold: self._sums(np.flatnonzero(groups == fold)) for fold in set(groups)}
        others, folds = np.setdiff1d(np.arange(len(self._x)), train), {}
        for group in np.unique(groups[train]):
            taken = others[groups[others] == group]
            folds[group] = self._folds[1][group].without(self._sums(taken)) if len(taken) else self._folds[1][group]
        total = _Sums(*map(sum, zip(*folds.values(), strict=True)))  # type: ignore[arg-type]

        residuals = np.zeros((len(penalties), len(self._x), len(columns)))
        for group, sums in folds.items() if has_folds else ():
            rows, rest = train[groups[train] == group], total.without(sums)
            x, targets = self._x[rows], self._targets[np.ix_(rows, columns)]
            for errors, weights in zip(residuals, _solve(rest, columns, penalties), strict=True):
                offsets = rest.targets[:, columns] - rest.features @ weights
                usual = offsets.sum(0) / rest.counts.sum()
                intercepts = np.where(rest.counts > 0, offsets / np.maximum(rest.counts, 1), usual)
                errors[rows] = targets - x @ weights.astype(x.dtype) - intercepts[self._strata[rows]]
        for errors, weights in zip(residuals, _solve(total, columns, penalties), strict=True):
            yield errors[train] if has_folds else None, weights

    def _sums(self, rows: Rows) -> _Sums:
        def of_chunk(chunk: Rows) -> _Sums:
            x, targets = self._x[chunk].astype(float), self._targets[chunk]
            in_stratum = np.eye(self._strata.max() + 1)[self._strata[chunk]].T
            return _Sums(x.T @ x, x.T @ targets, in_stratum @ x, in_stratum @ targets, in_stratum.sum(1, keepdims=True))

        chunks = map(of_chunk, np.split(rows, range(_CHUNK_ROWS, len(rows), _CHUNK_ROWS)))
        return functools.reduce(lambda first, second: _Sums(*map(np.add, first, second)), chunks)


def _solve(sums: _Sums, columns: Rows, penalties: list[float]) -> Iterator[Float[np.ndarray, "feature column"]]:
    means = sums.features / np.maximum(sums.counts, 1)
    scatter = sums.squares - means.T @ sums.features
    products = sums.products[:, columns] - means.T @ sums.targets[:, columns]
    for penalty in penalties:
        matrix = scatter.copy()
        matrix.flat[:: len(matrix) + 1] += penalty
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        yield scipy.linalg.cho_solve(factor, products, check_finite=False)
