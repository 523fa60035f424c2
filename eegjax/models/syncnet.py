"""SyncNet."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.base import EEG, EEGModel, Logits, Params, block
from eegjax.models.layers import Dense, Rows, Valid, max_pool, per_feature, uniform_within


class Wavelets(NamedTuple):
    """Filters of the form `amplitude * cos(angles + phase) * envelope`."""

    amplitude: Float[Array, "filter channel"]
    phase: Float[Array, "filter channel"]
    angles: Float[Array, "filter tap"]
    envelope: Float[Array, "filter tap"]


class _GaborFilters(nn.Module):
    """Filters that share a frequency and a width over channels, and differ in amplitude and phase."""

    filters: int

    @nn.compact
    def __call__(self, x: EEG, time: Float[Array, " tap"], convolve: Callable[[EEG, Wavelets], Rows]) -> Rows:
        amplitude = self.param("amplitude", uniform_within(0.05), (x.shape[1], self.filters)).T
        phase = self.param("phase", nn.initializers.normal(0.05), (x.shape[1], self.filters)).T
        omega = self.param("omega", nn.initializers.uniform(1.0), (self.filters,))
        beta = self.param("beta", nn.initializers.uniform(0.05), (self.filters,))
        bias = self.param("bias", nn.initializers.zeros, (self.filters,))
        y = convolve(x, Wavelets(amplitude, phase, jnp.outer(omega, time), jnp.exp(-jnp.outer(beta, time**2))))
        return y + per_feature(bias, y)


class SyncNet(EEGModel):
    """Parametric filters that respond to synchrony between channels, then a max pool.

    Li et al., "Targeting EEG/LFP synchrony with neural nets", NeurIPS, 2017, as braindecode implements it.

    Departures from the EEG-Music baseline: its filters are reshaped where they should be transposed, and these are
    not. The filter and pool scale with the rate, and frequencies and widths stay in units of samples at 128 Hz.
    """

    filters: int = 1

    paper: ClassVar[str] = "Li et al., NeurIPS, 2017"
    own_data_sizes: ClassVar[Mapping[str, Any]] = {"filters": 16}

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        half = self._samples(20)
        self._require(x)
        time = jnp.arange(-half, half) * (128 / self.sfreq)
        x = _GaborFilters(self.filters, name="gabor")(x, time, self.convolve)
        x = nn.relu(max_pool(jnp.pad(x, [(0, 0), (0, 0), (half - 1, half)]), 2 * half))
        return Dense(self.num_classes, name="classifier")(x.reshape(len(x), -1))

    @block
    def convolve(self, x: EEG, wavelets: Wavelets) -> Rows:
        """Returns each filter's output, summed over channels."""
        (amplitude, phase, angles, envelope), half = wavelets, wavelets.angles.shape[1] // 2
        weight = amplitude[..., None] * jnp.cos(angles[:, None] + phase[..., None]) * envelope[:, None]
        return jax.lax.conv_general_dilated(x, weight, (1,), [(half - 1, half)])

    @nn.nowrap
    def constrain(self, params: Params) -> Params:
        """Keeps the filters' envelopes from growing away from their centre."""
        return {**params, "gabor": {**params["gabor"], "beta": jnp.maximum(params["gabor"]["beta"], 0)}}
