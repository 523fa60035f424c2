"""Linear models of band power or of tangent vectors. They are solved to convergence, not trained by epochs."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.errors import UserError
from eegjax.models.base import EEG, Logits, OneHot
from eegjax.models.calling import Variables
from eegjax.models.layers import Dense, Valid, batch_moments, example_weights
from eegjax.models.solvers import Solution, Vectors, logistic_regression, ridge_regression, support_vector_machine
from eegjax.models.spd import Matrices, of_eigenvalues
from eegjax.models.spectral import SpectralModel, upper_triangle

_MEAN_TOLERANCE, _MEAN_ITERATIONS = 1e-5, 50


class ConvexModel(SpectralModel):
    """A linear classifier of `embed(x)`. With `train=True`, the batch must be the whole training set.

    With one output it predicts a number, by ridge regression on the same features.

    Attributes:
        is_stacked: Whether it averages regressions by their scores on inner folds. Classes are then always balanced.
    """

    has_epochs: ClassVar[bool] = False
    is_stacked: ClassVar[bool] = False

    @nn.nowrap
    def solve(self, x: EEG, targets: OneHot, weights: Array, *, start: Variables | None) -> tuple[Variables, Array]:
        """Returns the variables that fit these windows, and whether the solver converged. Padding has weight 0.

        Args:
            start: Variables to fine-tune. Their embedding is kept, and the new classifier is shrunk towards theirs.
        """
        vectors: Any
        solve: Callable[..., Solution]
        if start is None:
            vectors, kept = self.apply({}, x, train=True, valid=weights > 0, method="embed", mutable=True)
            solve = self._solve_classifier if self.num_classes > 1 else self._solve_regression
        else:
            vectors, kept = self.apply(start, x, train=False, method="embed"), start
            solver = logistic_regression if self.num_classes > 1 else ridge_regression
            solve = functools.partial(solver, strength=1.0, centre=start["params"]["classifier"])
        classifier, converged = solve(vectors, targets, weights)
        return {**kept, "params": {"classifier": classifier}}, converged

    @nn.nowrap
    def _solve_classifier(self, vectors: Vectors, targets: OneHot, weights: Array) -> Solution:
        raise NotImplementedError

    @nn.nowrap
    def _solve_regression(self, vectors: Vectors, targets: Array, weights: Array) -> Solution:
        return ridge_regression(vectors, targets, weights, getattr(self, "inverse_regularization", 1.0))

    def setup(self) -> None:
        self.classifier = Dense(self.num_classes)

    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        return self.classifier(self.embed(x, train=train, valid=valid))

    @nn.compact
    def embed(self, x: EEG, *, train: bool, valid: Valid = None) -> Vectors:
        """Returns the vectors to classify: the standardised features."""
        x = self._features(x).reshape(len(x), -1)
        moments = batch_moments(x, valid)
        mean = self._fitted("mean", jnp.zeros_like(x[0]), lambda: moments.mean, train)
        var = self._fitted("var", jnp.ones_like(x[0]), lambda: jnp.where(moments.var > 1e-10, moments.var, 1), train)
        return (x - mean[None]) * jax.lax.rsqrt(var)[None]

    @nn.nowrap
    def _fitted(self, name: str, default: Array, fit: Callable[[], Array], train: bool) -> Array:
        """Returns a statistic from `batch_stats`. In training, it is first set to `fit()`."""
        variable = self.variable("batch_stats", name, lambda: default)
        if train and not self.is_initializing():
            variable.value = jax.lax.stop_gradient(fit())
        return variable.value


class LogisticModel(ConvexModel):
    """A convex model that is fitted by logistic regression.

    Attributes:
        inverse_regularization: scikit-learn's `C`, for a multinomial loss. For a number it is 1 / `alpha`.
    """

    inverse_regularization: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.inverse_regularization < math.inf:
            raise UserError(f"inverse_regularization is {self.inverse_regularization}. Give a number above 0.")
        super().__post_init__()

    @nn.nowrap
    def _solve_classifier(self, vectors: Vectors, targets: OneHot, weights: Array) -> Solution:
        return logistic_regression(vectors, targets, weights, self.inverse_regularization)


class BandPower(LogisticModel):
    """Logistic regression on each channel's standardised differential entropy in five bands.

    Duan, Zhu and Lu, "Differential entropy feature for EEG-based emotion classification", IEEE EMBS NER, 2013.

    Departures from the paper: logistic regression instead of a support vector machine, and no smoothing over time.
    """

    paper: ClassVar[str] = "Duan et al., IEEE EMBS NER, 2013"


class SVM(BandPower):
    """A linear support vector machine on each channel's standardised differential entropy in five bands.

    Duan, Zhu and Lu, "Differential entropy feature for EEG-based emotion classification", IEEE EMBS NER, 2013.

    Departures from the paper: the squared hinge loss of scikit-learn's `LinearSVC`, and no smoothing over time. The
    logits are the margins, so the probabilities rank the windows but are not calibrated.
    """

    @nn.nowrap
    def _solve_classifier(self, vectors: Vectors, targets: OneHot, weights: Array) -> Solution:
        return support_vector_machine(vectors, targets, weights, self.inverse_regularization)


class Tangent(LogisticModel):
    """Logistic regression on each band's covariance, mapped to the tangent space at the training mean.

    Barachant, Bonnet, Congedo and Jutten, "Multiclass brain-computer interface classification by Riemannian
    geometry", IEEE Transactions on Biomedical Engineering 59(4), 2012. The mean and the map are pyRiemann's.

    Departures from the paper: five bands instead of one; covariances from the window's cross-spectrum, shrunk towards
    a multiple of the identity because a band has few degrees of freedom; logistic regression instead of LDA.
    """

    shrinkage: float = 0.1

    paper: ClassVar[str] = "Barachant et al., IEEE Trans. Biomed. Eng., 2012"

    @nn.nowrap
    def extract(self, x: EEG) -> Float[Array, "batch channel band*channel"]:
        """Returns the bands' covariance matrices, side by side."""
        if not 0 < self.shrinkage <= 1:
            raise UserError(f"shrinkage is {self.shrinkage}. Give more than 0 and at most 1.")
        return jnp.concatenate(self._band_covariances(x, self.shrinkage), axis=2)

    @nn.compact
    def embed(self, x: EEG, *, train: bool, valid: Valid = None) -> Vectors:
        batch, channels, _ = x.shape
        covariances = self._features(x).reshape(batch, channels, -1, channels).swapaxes(1, 2)
        identity = jnp.broadcast_to(jnp.eye(channels, dtype=covariances.dtype), covariances.shape[1:])
        weights = example_weights(valid, batch).astype(covariances.dtype)
        point = self._fitted("point", identity, lambda: _riemannian_mean(covariances, weights / weights.sum()), train)
        return upper_triangle(_logarithms_at(point, covariances)).reshape(batch, -1)


def _logarithms_at(point: Matrices, covariances: Matrices) -> Matrices:
    whitener = of_eigenvalues(jax.lax.rsqrt, point)[None]
    return of_eigenvalues(jnp.log, whitener @ covariances @ whitener)


def _riemannian_mean(covariances: Matrices, weights: Float[Array, " batch"]) -> Matrices:
    """Returns the point at which the tangent vectors average to zero, by descent from the log-Euclidean mean."""
    covariances = jax.lax.stop_gradient(covariances)

    def descend(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        point, last_length, step, iteration = state
        direction = jnp.tensordot(weights, _logarithms_at(point, covariances), 1)
        length = jnp.linalg.norm(direction, axis=(1, 2))
        step = jnp.where(length < last_length, step, step / 2)  # Widely spread matrices make a full step overshoot.
        root = of_eigenvalues(jnp.sqrt, point)
        return root @ of_eigenvalues(jnp.exp, step[:, None, None] * direction) @ root, length, step, iteration + 1

    start = of_eigenvalues(jnp.exp, jnp.tensordot(weights, of_eigenvalues(jnp.log, covariances), 1))
    ones = jnp.ones(len(start), start.dtype)
    return jax.lax.while_loop(
        lambda state: (state[1].max() > _MEAN_TOLERANCE) & (state[3] < _MEAN_ITERATIONS),
        descend,
        (start, jnp.inf * ones, ones, jnp.int32(0)),
    )[0]
