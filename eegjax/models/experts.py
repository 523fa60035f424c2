"""The default model: ridge regressions on five kinds of features, weighted by how well each does on inner folds."""

import math
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from eegjax.models.base import EEG
from eegjax.models.convex import ConvexModel
from eegjax.models.layers import Valid
from eegjax.models.solvers import Vectors
from eegjax.models.spd import of_eigenvalues
from eegjax.models.spectral import BANDS, shrunk_covariance

Spectrum = Complex[Array, "batch channel bin"]

_LOWEST, _HIGHEST = BANDS[0][0], BANDS[-1][1]
_RHYTHMS = (BANDS[2][0], BANDS[3][1])
_FINEST_HZ = 0.25
_WAVEFORM_HZ, _MOST_WAVEFORM_POINTS = 16, 64
_FEWEST_SAMPLES = 8
_FLOOR = 1e-7  # Of the window's mean power. A flat channel would otherwise drag its logarithm down without limit.
_TINY = 1e-30


class Kinds(NamedTuple):
    """One value for each kind of feature. docs/default.md says what each is for."""

    spectrum: Any
    band_covariances: Any
    rhythm_covariance: Any
    narrow_peaks: Any
    waveform: Any


class RidgeExperts(ConvexModel):
    """A linear classifier that is a weighted mean of ridge regressions, each on one kind of features.

    Breiman, "Stacked regressions", Machine Learning 24, 1996. `training/stacking.py` fits it.

    Departures from the paper: the weights are a softmax of each regression's own score, since a few trials cannot fit
    them jointly; and the inner folds leave out whole people, sessions or trials.

    Attributes:
        adapt: Whether the mean features of each session are subtracted. A new session then needs its own mean.
    """

    adapt: bool = False

    paper: ClassVar[str] = "Breiman, Machine Learning, 1996"
    is_stacked: ClassVar[bool] = True

    @nn.nowrap
    def extract(self, x: EEG) -> Float[Array, "batch 1 feature"]:
        return jnp.concatenate(self.kinds(x), axis=1)[:, None]

    @nn.nowrap
    def kinds(self, x: EEG) -> Kinds:
        """Returns each kind as `(batch, feature)`. It has no features if the rate or the window leaves it no band.

        All are on scales of their own, logarithmic or relative to the window. So nothing is fitted to them, and all
        folds can share them.
        """
        self._require(x, samples=_FEWEST_SAMPLES)
        spectrum, samples = self._spectrum(x), x.shape[2]

        def bands(*edges: tuple[float, float]) -> list[Spectrum]:
            return [own for own in self._cut(spectrum, samples, edges) if own.shape[2]]

        # A wide band has enough Fourier terms to show weak sources, which more shrinkage would hide.
        narrow = [shrunk_covariance(own, 0.1) for own in bands(*BANDS)]
        covariances = _logarithms(narrow + [shrunk_covariance(own, 0.005) for own in bands(_RHYTHMS)])
        pool = max(int(_FINEST_HZ * samples / self.sfreq), 1)
        parts = Kinds(
            spectrum=_log_spectrum(spectrum, np.fft.rfftfreq(samples, 1 / self.sfreq)),
            band_covariances=covariances[: len(narrow)],
            rhythm_covariance=covariances[len(narrow) :],
            narrow_peaks=[part for own in bands((_LOWEST, _HIGHEST)) for part in _narrow_peaks(own, pool=pool)],
            waveform=[_waveform(x, pool=max(round(self.sfreq / _WAVEFORM_HZ), 1))],
        )
        empty = jnp.zeros((len(x), 0), x.dtype)
        return Kinds(*(jnp.concatenate([empty, *(own.reshape(len(x), -1) for own in kind)], axis=1) for kind in parts))

    @nn.compact
    def embed(self, x: EEG, *, train: bool, valid: Valid = None) -> Vectors:
        """Returns the features less their mean: that of the training windows, or with `adapt` of the session."""
        x = self._features(x)[:, 0]
        return x - self.variable("batch_stats", "reference", jnp.zeros_like, x[0]).value[None]

    @nn.nowrap
    def calibrated(self, variables: dict[str, Any], features: np.ndarray) -> dict[str, Any]:
        """Returns the variables for the session whose windows have these features."""
        return {**variables, "batch_stats": {"reference": features[:, 0].mean(0, dtype=float).astype(np.float32)}}


def _centred_log(power: Array) -> Array:
    """Returns each window's log powers less their mean, which takes the amplifier's gain out."""
    power = power.reshape(len(power), -1)
    logs = jnp.log(jnp.maximum(power / jnp.maximum(power.mean(1, keepdims=True), _TINY), _FLOOR))
    return logs - logs.mean(1, keepdims=True)


def _log_spectrum(spectrum: Spectrum, frequencies: np.ndarray) -> list[Array]:
    """Returns each channel's power in bins of 2 Hz."""
    inside = (frequencies[:, None] - _LOWEST) // 2 == np.arange((_HIGHEST - _LOWEST) // 2)
    inside = inside[:, inside.any(0)]
    return [_centred_log(jnp.square(jnp.abs(spectrum)) @ (inside / inside.sum(0)).astype("f"))] if inside.size else []


def _logarithms(covariances: list[Array]) -> list[Array]:
    """Returns each matrix logarithm as a vector of the same norm: an entry off the diagonal stands for two."""
    if not covariances:
        return []
    rows, columns = np.triu_indices(covariances[0].shape[1])
    scale = np.where(rows == columns, 1, math.sqrt(2)).astype(np.float32)
    return list(of_eigenvalues(jnp.log, jnp.stack(covariances))[:, :, rows, columns] * scale[None, None])


def _narrow_peaks(band: Spectrum, *, pool: int) -> list[Array]:
    """Returns the channels' mean power at each frequency: as it is, and with what they have in common whitened away."""
    power = jnp.square(jnp.abs(band)).mean(1)
    # With equal power at each frequency, the slow ones cannot decide the covariance alone.
    level = band / jnp.sqrt(jnp.maximum(power, _TINY + _FLOOR**2 * power.max(1, keepdims=True)))[:, None]
    whitener = of_eigenvalues(lambda values: values**-0.5, shrunk_covariance(level, 0.01))
    whitened = jnp.square(jnp.abs(whitener.astype(band.dtype) @ band)).mean(1)
    return [_centred_log(_pooled(own, pool)) for own in (power, whitened)]


def _waveform(x: EEG, *, pool: int) -> Array:
    slow = _pooled(x - x.mean(2, keepdims=True), max(pool, -(-x.shape[2] // _MOST_WAVEFORM_POINTS)))
    return slow / jnp.sqrt(jnp.maximum(jnp.square(slow).mean((1, 2), keepdims=True), _TINY))


def _pooled(x: Array, size: int) -> Array:
    size = min(size, x.shape[-1])
    return x[..., : x.shape[-1] // size * size].reshape(*x.shape[:-1], -1, size).mean(-1)
