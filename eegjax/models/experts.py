"""The default model: ridge regressions on several kinds of features, weighted by how well each does on inner folds."""

from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.data.body import sensors
from eegjax.data.scaling import mean_of_present
from eegjax.models.base import EEG, Logits
from eegjax.models.convex import ConvexModel
from eegjax.models.layers import Valid
from eegjax.models.solvers import Vectors
from eegjax.models.spd import of_eigenvalues
from eegjax.models.spectral import (
    BAND_SHRINKAGE,
    BANDS,
    SMALLEST_POWER,
    SPECTRUM_BINS,
    Spectrum,
    centred_log,
    log_covariances,
    shrunk_covariance,
    upper_triangle,
)

MOST_DEVIATIONS = 3  # A feature with a unit is clipped to so many SDs, or one artefact would decide its window.

_LOWEST, _HIGHEST = BANDS[0][0], BANDS[-1][1]
_RHYTHMS = (BANDS[2][0], BANDS[3][1])
_FINEST_HZ = 0.25
_WAVEFORM_HZ, _MOST_WAVEFORM_POINTS = 16, 64
_FEWEST_SAMPLES = 8
_FLOOR = 1e-7  # A fraction of the window's mean power.


class Kinds(NamedTuple):
    """One value for each kind of feature of EEG. docs/default.md says what each is for."""

    spectrum: Any
    band_covariances: Any
    rhythm_covariance: Any
    narrow_peaks: Any
    waveform: Any


class RidgeExperts(ConvexModel):
    """A linear classifier that is a weighted mean of ridge regressions, each on one kind of features.

    Breiman, "Stacked regressions", Machine Learning 24, 1996.

    Departures from the paper: the weights are a softmax of the regressions' scores, since a few trials are not enough
    to fit them jointly; and the inner folds leave out whole people, sessions or trials.

    Attributes:
        adapt: Whether to subtract each session's mean features. A new session then needs calibration windows.
        topics: If some channels are features, the signal or band that each belongs to. A run fills it in.
    """

    adapt: bool = False
    topics: tuple[str, ...] = ()

    paper: ClassVar[str] = "Breiman, Machine Learning, 1996"
    is_stacked: ClassVar[bool] = True

    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        """A number is kept within its `limits`, the range of the training labels."""
        logits = super().__call__(x, train=train, valid=valid)
        has_limits = self.has_variable("batch_stats", "limits")
        return jnp.clip(logits, *self.get_variable("batch_stats", "limits")) if has_limits else logits

    @nn.nowrap
    def solve(self, x: EEG, targets: Array, weights: Array, *, start: Any) -> tuple[dict[str, Any], Array]:
        """Fine-tuning widens the limits of a number to the new labels."""
        variables, converged = super().solve(x, targets, weights, start=start)
        if "limits" in (statistics := variables.get("batch_stats", {})):
            both = jnp.append(targets, statistics["limits"])
            variables["batch_stats"] = {**statistics, "limits": jnp.stack([both.min(), both.max()])}
        return variables, converged

    @nn.nowrap
    def extract(self, x: EEG) -> Float[Array, "batch 1 feature"]:
        return jnp.concatenate([*self.kinds(x), *self.summaries(x).values()], axis=1)[:, None]

    @nn.nowrap
    def summaries(self, x: EEG) -> dict[str, Float[Array, "batch feature"]]:
        """Returns the mean and, given several steps, the SD of each channel that is a feature, by topic."""
        summaries = {}
        for topic in (topic for topic in dict.fromkeys(self.topics) if topic != sensors.EEG):
            steps = x[:, np.flatnonzero(np.array(self.topics) == topic)]
            # Less its largest value, a steady feature has an SD of exactly 0, and not one of rounding.
            spread = [jnp.nanstd(steps - jnp.nanmax(steps, 2, keepdims=True), 2)] if x.shape[2] > 1 else []
            summaries[topic] = jnp.hstack([jnp.nanmean(steps, 2), *spread])
        return summaries

    @nn.nowrap
    def kinds(self, x: EEG) -> Kinds:
        """Returns each kind of features as `(batch, feature)`. A kind is empty if its bands hold no frequency.

        Each is logarithmic or relative to its window, so no scaler has to be fitted and all folds can share them.
        """
        empty = jnp.zeros((len(x), 0), x.dtype)
        if self.topics:
            if sensors.EEG not in self.topics:
                return Kinds(*[empty] * len(Kinds._fields))
            x = x[:, np.flatnonzero(np.array(self.topics) == sensors.EEG)]
        self._require(x, samples=_FEWEST_SAMPLES)
        spectrum, samples = self._spectrum(x), x.shape[2]

        def bands(*edges: tuple[float, float]) -> list[Spectrum]:
            return [band for band in self._cut(spectrum, samples, edges) if band.shape[2]]

        narrow = [shrunk_covariance(band, BAND_SHRINKAGE) for band in bands(*BANDS)]
        # A wide band has enough Fourier terms to show weak sources, which more shrinkage would hide.
        wide = [shrunk_covariance(band, 0.005) for band in bands(_RHYTHMS)]
        covariances = jnp.unstack(upper_triangle(log_covariances(narrow + wide)), axis=1) if narrow else ()
        pool = max(int(_FINEST_HZ * samples / self.sfreq), 1)
        kinds = Kinds(
            spectrum=_log_spectrum(spectrum, np.fft.rfftfreq(samples, 1 / self.sfreq)),
            band_covariances=covariances[: len(narrow)],
            rhythm_covariance=covariances[len(narrow) :],
            narrow_peaks=[part for band in bands((_LOWEST, _HIGHEST)) for part in _narrow_peaks(band, pool=pool)],
            waveform=[_waveform(x, pool=max(round(self.sfreq / _WAVEFORM_HZ), 1))],
        )
        return Kinds(*(jnp.hstack([empty, *(part.reshape(len(x), -1) for part in parts)]) for parts in kinds))

    @nn.compact
    def embed(self, x: EEG, *, train: bool, valid: Valid = None) -> Vectors:
        """Returns the features minus the training mean, or with `adapt` minus the session's mean.

        Those that are not of EEG come last. They are in SDs, clipped, and 0 where they are missing.
        """
        x = self._features(x)[:, 0]
        x = x - self.variable("batch_stats", "reference", jnp.zeros_like, x[0]).value[None]
        if not self.topics:
            return x
        count = 2 * sum(topic != sensors.EEG for topic in self.topics) if sensors.EEG in self.topics else x.shape[1]
        scaled = x[:, -count:] / self.variable("batch_stats", "sd", jnp.ones_like, x[0, -count:]).value[None]
        return x.at[:, -count:].set(jnp.clip(jnp.nan_to_num(scaled), -MOST_DEVIATIONS, MOST_DEVIATIONS))

    @nn.nowrap
    def calibrated(self, variables: dict[str, Any], features: np.ndarray) -> dict[str, Any]:
        """Returns the variables with the mean of a new session's features as the reference."""
        reference = mean_of_present(features[:, 0], axis=0).astype(np.float32)
        return {**variables, "batch_stats": {**variables["batch_stats"], "reference": reference}}


def _log_spectrum(spectrum: Spectrum, frequencies: np.ndarray) -> list[Array]:
    """Returns each channel's centred log power in bins of 2 Hz, leaving out bins that hold no frequency.

    `_cut` would round some frequencies on a bin's edge to the other side, which would change saved models' features.
    """
    low, high = np.transpose(SPECTRUM_BINS)
    inside = (low <= frequencies[:, None]) & (frequencies[:, None] < high)
    inside = inside[:, inside.any(0)]
    if not inside.size:
        return []
    power = jnp.square(jnp.abs(spectrum)) @ (inside / inside.sum(0)).astype("f")
    return [centred_log(power.reshape(len(power), -1), floor=_FLOOR)]


def _narrow_peaks(band: Spectrum, *, pool: int) -> list[Array]:
    """Returns the centred log of the channels' mean power at each frequency, before and after spatial whitening."""
    power = jnp.square(jnp.abs(band)).mean(1)
    # Each frequency is scaled to the same power, so that low frequencies do not dominate the covariance.
    flattened = band / jnp.sqrt(jnp.maximum(power, SMALLEST_POWER + _FLOOR**2 * power.max(1, keepdims=True)))[:, None]
    whitener = of_eigenvalues(lambda values: values**-0.5, shrunk_covariance(flattened, 0.01))
    whitened = jnp.square(jnp.abs(whitener.astype(band.dtype) @ band)).mean(1)
    return [centred_log(_pooled(powers, pool), floor=_FLOOR) for powers in (power, whitened)]


def _waveform(x: EEG, *, pool: int) -> Array:
    """Returns the demeaned, downsampled signal, scaled to unit root mean square in each window."""
    slow = _pooled(x - x.mean(2, keepdims=True), max(pool, -(-x.shape[2] // _MOST_WAVEFORM_POINTS)))
    return slow / jnp.sqrt(jnp.maximum(jnp.square(slow).mean((1, 2), keepdims=True), SMALLEST_POWER))


def _pooled(x: Array, size: int) -> Array:
    """Returns the means of consecutive groups of `size` values along the last axis, dropping any remainder."""
    size = min(size, x.shape[-1])
    return x[..., : x.shape[-1] // size * size].reshape(*x.shape[:-1], -1, size).mean(-1)
