"""Spectral features, and the base class of models that use them. They have no parameters, so they can be cached."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its `signal` takes a second to import, so that waits for the first use.
from jaxtyping import Array, Complex, Float

from datasets_tfds.bands import BANDS as NAMED_BANDS
from eegjax.errors import UserError
from eegjax.hosts import cpu_devices
from eegjax.models.base import EEG, EEGModel
from eegjax.models.programs import Program, cache_per_instance, trace
from eegjax.models.spd import Matrices, of_eigenvalues

Spectrum = Complex[Array, "batch channel bin"]

BANDS = tuple(NAMED_BANDS.values())
SPECTRUM_BINS = tuple((low, low + 2) for low in range(BANDS[0][0], BANDS[-1][1], 2))

SMALLEST_POWER = 1e-30  # Keeps a flat channel's logarithm finite.
BAND_SHRINKAGE = 0.1  # Of the covariance in each of `BANDS`, before its logarithm is taken.


class SpectralModel(EEGModel):
    """A model that classifies `extract(x)`.

    Attributes:
        precomputed: Whether the input is already `extract(x)`, as it is in an experiment.
        entropies: Whether the channels are each electrode's differential entropy by band, not EEG. A run fills it in.
    """

    precomputed: bool = False
    entropies: bool = dataclasses.field(default=False, kw_only=True)

    @classmethod
    def options_for_entropies(cls) -> Mapping[str, Any] | None:
        """Returns the options with which it reads `entropies`, or None if its features are of another kind."""
        return {"entropies": True} if cls.extract is SpectralModel.extract else None

    @property
    def extractors(self) -> tuple["SpectralModel", ...]:
        """The models whose features are concatenated to give this one's. Each part is cached separately."""
        return (self,)

    @nn.nowrap
    def extract(self, x: EEG) -> Float[Array, "batch channel feature"]:
        """Returns each band's differential entropy, which for a Gaussian signal is log(2 pi e power) / 2."""
        if self.entropies:
            return x.mean(2).reshape(len(x), -1, len(BANDS))
        power = jnp.stack([jnp.square(jnp.abs(band)).sum(2) for band in self._band_spectra(x)], axis=2)
        return jnp.log(2 * math.pi * math.e * jnp.maximum(power, SMALLEST_POWER)) / 2

    @nn.nowrap
    def _features(self, x: EEG) -> Float[Array, "batch channel feature"]:
        return x if self.precomputed else self.extract(x)

    @nn.nowrap
    def _band_covariances(self, x: EEG, shrinkage: float) -> list[Float[Array, "batch channel channel"]]:
        """Returns each band's covariance, shrunk towards a multiple of the identity."""
        return [shrunk_covariance(band, shrinkage) for band in self._band_spectra(x)]

    @nn.nowrap
    def _band_spectra(self, x: EEG, bands: tuple[tuple[int, int], ...] = BANDS) -> list[Spectrum]:
        """Returns each band's Fourier coefficients. Raises if the rate is too low or the window too short."""
        if self.sfreq < (lowest := 2 * BANDS[-1][1]):
            raise UserError(
                f"{type(self).__name__} needs a rate of at least {lowest} Hz, not {self.sfreq:g} Hz. Raise data.sfreq."
            )
        self._require(x, samples=math.ceil(self.sfreq / min(high - low for low, high in bands)))
        return self._cut(self._spectrum(x), x.shape[2], bands)

    @nn.nowrap
    def _spectrum(self, x: EEG) -> Spectrum:
        """Returns the Fourier coefficients, scaled so that their squares add up to the power."""
        samples = x.shape[2]
        # A Tukey taper keeps slow drifts out of the fast bands, and wastes fewer samples than a Hann taper.
        taper = scipy.signal.get_window(("tukey", 0.25), samples)
        taper *= math.sqrt(2 / (samples * np.sum(taper**2)))
        return jnp.fft.rfft((x - x.mean(2, keepdims=True)) * taper.astype(np.float32)[None, None])

    @nn.nowrap
    def _cut(self, spectrum: Array, samples: int, bands: Sequence[tuple[float, float]]) -> list[Array]:
        """Returns the Fourier coefficients within each band, which may be none."""
        edges = np.searchsorted(np.arange(samples // 2 + 1) * self.sfreq / samples, bands)
        return [spectrum[:, :, first:last] for first, last in edges]


def shrunk_covariance(band: Spectrum, shrinkage: float) -> Array:
    """Returns the covariance of Fourier coefficients, shrunk towards a multiple of the identity."""
    covariance, channels = (band @ band.conj().mT).real, band.shape[1]
    power = jnp.maximum(jnp.trace(covariance, axis1=1, axis2=2) / channels, SMALLEST_POWER)
    return (1 - shrinkage) * covariance + shrinkage * (power[:, None, None] * jnp.eye(channels)[None])


def log_covariances(covariances: Sequence[Matrices]) -> Float[Array, "batch band channel channel"]:
    """Returns the matrix logarithm of each band's covariances."""
    return of_eigenvalues(jnp.log, jnp.stack(covariances, axis=1))


def upper_triangle(matrices: Float[Array, "batch band channel channel"]) -> Float[Array, "batch band entry"]:
    """Returns symmetric matrices as vectors of the same norm, by scaling entries off the diagonal by sqrt(2)."""
    rows, columns = np.triu_indices(matrices.shape[2])
    scale = np.where(rows == columns, 1, math.sqrt(2)).astype(matrices.dtype)
    return matrices[:, :, rows, columns] * scale[None, None]


def centred_log(power: Float[Array, "batch ..."], *, floor: float) -> Float[Array, "batch ..."]:
    """Returns each window's log powers minus their mean, which removes the amplifier's gain.

    Args:
        floor: The lowest power, as a fraction of the window's mean. It limits how far a flat channel shifts the others.
    """
    axes = tuple(range(1, power.ndim))
    logs = jnp.log(jnp.maximum(power / jnp.maximum(power.mean(axes, keepdims=True), SMALLEST_POWER), floor))
    return logs - logs.mean(axes, keepdims=True)


def extract(model: SpectralModel, x: np.ndarray) -> Float[np.ndarray, "batch channel feature"]:
    """Returns a model's features, computed in full precision on the CPU, or on the default device if JAX has no CPU.

    The CPU is preferred because the batches are small and on the host, and all platforms share the cache.
    """
    return np.asarray(_extract(model, np.asarray(x, np.float32)))


def feature_identity(model: SpectralModel, batch_shape: tuple[int, ...]) -> str:
    """Returns the cache key of what `extract` computes from batches of this shape.

    It is equal for models that compute their features in the same way, whatever their class and their other options.
    """
    return feature_program(model, batch_shape).key


def feature_program(model: SpectralModel, batch_shape: tuple[int, ...]) -> Program:
    """Returns the model's `extract`, traced for batches of this shape.

    Each instance is traced once for each shape. So the key and the features always come from the same trace, repeated
    predictions do not trace again, and a model that is built after an edit sees the edit.
    """
    try:
        device = cpu_devices()[0]
    except UserError:
        device = None
    return _trace_features(model, batch_shape, device)


@cache_per_instance
def _trace_features(model: SpectralModel, batch_shape: tuple[int, ...], device: jax.Device | None) -> Program:
    return trace(model.extract, batch_shape, device)


def _extract(model: SpectralModel, x: np.ndarray) -> Float[Array, "batch channel feature"]:
    return feature_program(model, x.shape)(x)
