"""How far a label leans with each covariate, and what is left of a value once those leans are taken out.

The one-hot label, or the number, is taken for noise plus a random effect of each covariate. A lean's strength is the
variance of its effect over that of the noise, and is estimated by restricted maximum likelihood. It runs from 0, at
which nothing is taken out, to practically infinite, at which only trials that agree in the covariate are compared.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from jaxtyping import Bool, Float

from eegjax.splits.covariates import Covariate, of_groups
from eegjax.splits.design import ALPHA, Groups, Rows, numbered
from eegjax.target import Labels, is_labelled, target_of

Mask = Bool[np.ndarray, " trial"]
Values = Float[np.ndarray, "trial class"]

_STRENGTHS = np.logspace(-3.5, 3, 27)
_TOTAL = _STRENGTHS[-1]
# The likelihood ratio that is significant at ALPHA, for a variance that cannot be negative. A lean that this test
# misses is too weak to carry a model through its own test, which is the less powerful one.
_SIGNIFICANT = scipy.special.chdtri(1, 2 * ALPHA)


class Lean(NamedTuple):
    """A covariate's effect on the label.

    Attributes:
        ratio: Twice the log likelihood ratio against no lean.
        share: Of the label's variance, the part that the effect explains.
    """

    covariate: Covariate
    strength: float
    ratio: float
    share: float


def find_leans(covariates: Sequence[Covariate], labels: Labels, *, replicates: float = 1) -> list[Lean]:
    """Returns the significant leans, the clearest first. Each is measured on what those before it leave.

    Args:
        replicates: How many trials were labelled together, and so count as one.
    """
    residuals, remaining, found = _centred(labels, known := is_labelled(labels)), list(covariates), []
    total = np.square(residuals).sum()
    while remaining:
        fits = [_fit(covariate, residuals, known, replicates) for covariate in remaining]
        lean, fitted = fits[best := int(np.argmax([lean.ratio for lean, _ in fits]))]
        if lean.ratio < _SIGNIFICANT:
            break
        found.append(lean._replace(share=lean.share * np.square(residuals).sum() / total))
        residuals = residuals - fitted * known[:, None]
        del remaining[best]
    return found


def leans_to_remove(
    covariates: Sequence[Covariate], found: Sequence[Lean], labels: Labels, *, replicates: float
) -> list[Lean]:
    """Returns the leans with these covariates, at the larger of two strengths: alone, and as `find_leans` found it.

    Either can be too small. Alone, other leans look like noise; and the lean that is found first takes from the rest.
    """
    leans = []
    for covariate in covariates:
        estimates = find_leans([covariate], labels, replicates=replicates)
        if estimates := estimates + [lean for lean in found if lean.covariate is covariate]:
            leans.append(max(estimates, key=lambda lean: lean.strength))
    return leans


def with_steps(leans: Sequence[Lean], labels: Labels) -> list[Lean]:
    """Returns the leans, with steps for each trend: a few waves cannot follow a sudden change of class.

    A single wave only shows that there is a trend. With the steps it would leave nothing of a short sequence.
    """
    trends = [lean.covariate for lean in leans if lean.covariate.is_trend]
    kept = [lean for lean in leans if not (lean.covariate.is_trend and len(lean.covariate.spread) == 1)]
    return kept + [in_full(trend.cause, _steps(trend, labels)) for trend in trends]


def in_full(cause: str, groups: Groups) -> Lean:
    """Returns the lean that leaves only what varies within these groups."""
    return Lean(of_groups(cause, groups), _TOTAL, np.inf, 1)


def class_by_class(covariate: Covariate, labels: Labels) -> Groups:
    """Returns the labels that the trials would have if each sequence went through its classes one after another.

    For a trend the classes come in the same order everywhere, and otherwise in each sequence's own.
    """
    assert covariate.position is not None and covariate.sequences is not None
    classes = labels if covariate.is_trend else numbered(covariate.sequences, labels)
    usual = (np.bincount(classes, covariate.position) / np.maximum(np.bincount(classes), 1))[classes]
    expected = np.empty_like(labels)
    expected[np.lexsort((covariate.position, covariate.sequences))] = labels[
        np.lexsort((labels, usual, covariate.sequences))
    ]
    return numbered(expected)


def remover(leans: Sequence[Lean], rows: Rows) -> Callable[[np.ndarray], np.ndarray]:
    """Returns a function that subtracts, from values for these rows, their ridge regression on the leans together."""
    columns = [lean.covariate.basis[rows] * np.sqrt(lean.strength * lean.covariate.spread) for lean in leans]
    x = scipy.sparse.hstack([*columns, scipy.sparse.csr_array(np.full((len(rows), 1), _TOTAL**0.5))], format="csc")
    x = x[:, np.diff(x.indptr) > 0]
    normal = (x.T @ x + scipy.sparse.eye_array(x.shape[1])).tocsc()
    solver = scipy.sparse.linalg.splu(normal, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return lambda values: values - x @ solver.solve(x.T @ values)


def predict_leans(covariates: Sequence[Covariate], labels: Labels, known: Mask, *, replicates: float) -> Values:
    """Returns how far each column of the label is expected from its mean, learned from the `known` labels alone."""
    residuals = _centred(labels, known)
    predicted = np.zeros_like(residuals)
    for covariate in covariates:
        predicted += _fit(covariate, residuals - predicted * known[:, None], known, replicates)[1]
    return predicted


def _centred(labels: Labels, known: Mask) -> Values:
    columns = target_of(labels).columns(labels)
    return (columns - columns[known].mean(0)) * known[:, None]


def _fit(covariate: Covariate, residuals: Values, known: Mask, replicates: float) -> tuple[Lean, Values]:
    """Returns the likeliest lean, and its effect on every trial. `residuals` are 0 where they are not `known`."""
    basis, count, overall, means = covariate.basis, known.sum(), np.square(residuals).sum(), 1
    if (within := covariate.within) is not None:
        sizes = np.bincount(within, known)
        offsets = np.column_stack([np.bincount(within, column) / np.maximum(sizes, 1) for column in residuals.T])
        residuals, means = residuals - offsets[within] * known[:, None], int(np.count_nonzero(sizes))
    total, norms, degrees = np.square(residuals).sum(), known @ basis.power(2), count / replicates - means
    nothing = Lean(covariate, 0, 0, 0), np.zeros_like(residuals)
    if total <= 1e-12 * overall or degrees < 1 or not (used := norms > 1e-9).any():
        return nothing
    norms, sums = norms[used], (basis.T @ np.column_stack([residuals, known]))[used]
    signal = (
        _STRENGTHS[:, None] * covariate.spread[used] * norms / replicates
    )  # Over the noise, by strength and column.
    kept = signal / (1 + signal)
    left = np.maximum(1 - kept @ (np.square(sums[:, :-1]).sum(1) / norms) / total, 1e-9)
    left_of_mean = np.maximum(1 - kept @ (np.square(sums[:, -1]) / norms) / count, 1e-9)
    deviances = degrees * np.log(left) + np.log1p(signal).sum(1) + np.log(left_of_mean)
    if deviances[best := deviances.argmin()] >= 0:
        return nothing
    coefficients = np.zeros((len(used), residuals.shape[1]))
    coefficients[used] = sums[:, :-1] * (kept[best] / norms)[:, None]
    # A rare class adds little to the likelihood, so the classes count by their effective number.
    covariance = residuals.T @ residuals
    dimensions = total**2 / np.square(covariance).sum()
    ratio, share = -dimensions * deviances[best], (1 - left[best]) * total / overall
    return Lean(covariate, _STRENGTHS[best] / replicates, ratio, share), basis @ coefficients


def _steps(covariate: Covariate, labels: Labels) -> Groups:
    """Returns stretches of position within which no class goes on growing, or dwindling.

    They are those of isotonic regressions, whose residuals no drift in the same direction can predict.
    """
    assert covariate.position is not None
    _, places, sizes = np.unique(covariate.position, return_inverse=True, return_counts=True)
    edges: set[int] = set()
    for column in target_of(labels).columns(labels).T:
        shares = np.bincount(places, column) / sizes
        fits = [scipy.optimize.isotonic_regression(shares, weights=sizes, increasing=up) for up in (True, False)]
        edges |= set(max(fits, key=lambda fit: round(sizes @ np.square(fit.x), 9)).blocks)
    return numbered(np.searchsorted(sorted(edges), places, side="right"))
