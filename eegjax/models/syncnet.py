"""SyncNet."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.base import EEGModel, Logits, Params, Windows
from eegjax.models.fast import convolution as fast
from eegjax.models.layers import Dense, Valid, max_pool, per_feature, uniform_within


class _GaborFilters(nn.Module):
    """Filters that share a frequency and a width over channels, and differ in amplitude and phase."""

    filters: int

    @nn.compact
    def __call__(self, channels: int, time: Float[Array, " tap"]) -> tuple[Float[Array, "filter channel tap"], Array]:
        amplitude = self.param("amplitude", uniform_within(0.05), (channels, self.filters)).T[:, :, None]
        phase = self.param("phase", nn.initializers.normal(0.05), (channels, self.filters)).T[:, :, None]
        omega = self.param("omega", nn.initializers.uniform(1.0), (self.filters,))[:, None, None]
        beta = self.param("beta", nn.initializers.uniform(0.05), (self.filters,))[:, None, None]
        bias = self.param("bias", nn.initializers.zeros, (self.filters,))
        t = time[None, None]
        return amplitude * jnp.cos(omega * t + phase) * jnp.exp(-beta * t**2), bias


class SyncNet(EEGModel):
    """Parametric filters that respond to synchrony between channels, then a max pool.

    Li et al., "Targeting EEG/LFP synchrony with neural nets", NeurIPS, 2017, as braindecode implements it.

    Departures from the EEG-Music baseline: its kernels are reshaped where they should be transposed, and these are
    not. The filter and pool scale with the rate, and frequencies and widths stay in units of samples at 128 Hz.
    """

    filters: int = 1

    paper: ClassVar[str] = "Li et al., NeurIPS, 2017"

    @nn.compact
    def __call__(self, x: Windows, *, train: bool, valid: Valid = None) -> Logits:
        half = self._samples(20)
        self._require(x)
        time = jnp.arange(-half, half) * (128 / self.sfreq)
        weight, bias = _GaborFilters(self.filters, name="gabor")(x.shape[1], time)
        padding = [(0, 0), (0, 0), (half - 1, half)]
        x = jnp.pad(x, padding)
        x = fast.correlate(x, weight) if self._use_fast_layers else jax.lax.conv(x, weight, (1,), "VALID")
        x = nn.relu(max_pool(jnp.pad(x + per_feature(bias, x), padding), 2 * half))
        return Dense(self.num_classes, name="classifier")(x.reshape(len(x), -1))

    @nn.nowrap
    def constrain(self, params: Params) -> Params:
        """Keeps the filters' envelopes from growing away from their centre."""
        return {**params, "gabor": {**params["gabor"], "beta": jnp.maximum(params["gabor"]["beta"], 0)}}
