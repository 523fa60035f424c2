"""Logistic regression and LDA on log spectra and log covariances. The `recipe` model combines the two."""

from collections.abc import Mapping
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.errors import UserError, require_choice
from eegjax.models.base import EEG, OneHot
from eegjax.models.convex import ConvexModel, LogisticModel
from eegjax.models.programs import cache_per_instance
from eegjax.models.solvers import Solution, Vectors, discriminant, shrunk_regression
from eegjax.models.spectral import BAND_SHRINKAGE, SPECTRUM_BINS, SpectralModel, centred_log, log_covariances

FEATURES = ("spectrum", "covariance", "both", "bandpower")

_FLOOR = 1e-10  # A fraction of the window's mean power.


class _LogFeatures(SpectralModel):
    """Features on a logarithmic scale, where a gain is a shift and a linear classifier can compare ratios.

    Attributes:
        features: `spectrum` is each channel's log power in 2 Hz bins, minus the window's mean. `covariance` is the
            matrix logarithm of each band's covariance. `both` concatenates them. `bandpower` is differential entropy in
            five bands.
    """

    features: str = "both"

    @classmethod
    def options_for_entropies(cls) -> Mapping[str, Any] | None:
        return {"entropies": True, "features": "bandpower"} if cls.extract is _LogFeatures.extract else None

    @property
    def extractors(self) -> tuple[SpectralModel, ...]:
        # The two kinds are cached separately, unless a subclass's `extract` may combine them in another way.
        is_divisible = self.features == "both" and type(self).extract is _LogFeatures.extract
        return _one_per_kind(self) if is_divisible else (self,)

    @nn.nowrap
    def extract(self, x: EEG) -> Float[Array, "batch channel feature"]:
        require_choice("kind of features", self.features, FEATURES)
        if self.features == "bandpower":
            return super().extract(x)
        if self.entropies:
            raise UserError(
                f"These data are differential entropy, which gives no {self.features!r}. Unset model.options.features."
            )
        parts = {"spectrum": self._log_spectrum, "covariance": self._log_covariances}
        return jnp.concatenate([part(x) for name, part in parts.items() if self.features in (name, "both")], axis=2)

    @nn.nowrap
    def _log_spectrum(self, x: EEG) -> Array:
        power = jnp.stack([jnp.square(jnp.abs(band)).mean(2) for band in self._band_spectra(x, SPECTRUM_BINS)], axis=2)
        return centred_log(power, floor=_FLOOR)

    @nn.nowrap
    def _log_covariances(self, x: EEG) -> Array:
        logs = log_covariances(self._band_covariances(x, BAND_SHRINKAGE))
        # The matrices are symmetric, so each row keeps only half of its entries: from the diagonal on, wrapping around.
        rows = np.arange(x.shape[1])[:, None]
        half = logs[:, :, rows, (rows + np.arange(x.shape[1] // 2 + 1)) % x.shape[1]]
        return half.swapaxes(1, 2).reshape(*x.shape[:2], -1)


@cache_per_instance  # New copies would be traced again at every prediction.
def _one_per_kind(model: _LogFeatures) -> tuple[SpectralModel, ...]:
    return model.clone(features="spectrum"), model.clone(features="covariance")


class Logistic(_LogFeatures, LogisticModel):
    """Strongly regularised logistic regression on standardised log spectra and log covariances.

    The covariances are compared as in Arsigny, Fillard, Pennec and Ayache, "Log-Euclidean metrics for fast and simple
    calculus on diffusion tensors", Magnetic Resonance in Medicine 56(2), 2006.

    Departures: there is no original to follow. Unlike tangent vectors, these features need no fitted reference point.
    """

    inverse_regularization: float = 1e-3

    paper: ClassVar[str] = "Arsigny et al., Magn. Reson. Med., 2006"


class ShrinkageLDA(_LogFeatures, ConvexModel):
    """Linear discriminant analysis, with the covariance shrunk towards its diagonal.

    Blankertz, Lemm, Treder, Haufe and Mueller, "Single-trial analysis and classification of ERP components: a
    tutorial", NeuroImage 56(2), 2011.

    Departures from the paper: spectral features, each scaled by its SD within the classes before shrinking.

    Attributes:
        shrinkage: Above 0 and up to 1; None for Ledoit and Wolf's estimate. That estimate assumes independent
            windows, so it shrinks too little for use across subjects.
    """

    features: str = "spectrum"
    shrinkage: float | None = None

    paper: ClassVar[str] = "Blankertz et al., NeuroImage, 2011"

    def __post_init__(self) -> None:
        if self.shrinkage is not None and not 0 < self.shrinkage <= 1:
            raise UserError(f"shrinkage is {self.shrinkage}. Give more than 0 and at most 1, or None.")
        super().__post_init__()

    @nn.nowrap
    def _solve_classifier(self, vectors: Vectors, targets: OneHot, weights: Array) -> Solution:
        return discriminant(vectors, targets, weights, self.shrinkage)

    @nn.nowrap
    def _solve_regression(self, vectors: Vectors, targets: Array, weights: Array) -> Solution:
        return shrunk_regression(vectors, targets, weights, self.shrinkage)
