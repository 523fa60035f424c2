"""`SyncNet.convolve` as matrix products."""

import jax.numpy as jnp

from eegjax.models.base import EEG
from eegjax.models.fast.product import materialize
from eegjax.models.fast.toeplitz import filter_phases, from_phases, to_phases
from eegjax.models.layers import Rows
from eegjax.models.syncnet import Wavelets

_BLOCK = 20


def mix_then_filter(x: EEG, wavelets: Wavelets) -> Rows:
    """Returns each Gabor filter's output, summed over channels, without filtering every channel.

    Since a cos(wt + p) = a cos(p) cos(wt) - a sin(p) sin(wt), and only a and p differ between channels, the channels
    are first mixed into two signals per filter. One is filtered with the windowed cosine, the other with the sine.
    """
    amplitude, phase, angles, envelope = wavelets
    (batch, channels, samples), (filters, taps) = x.shape, angles.shape
    mixing = jnp.concatenate([amplitude * jnp.cos(phase), -amplitude * jnp.sin(phase)])
    waves = jnp.concatenate([envelope * jnp.cos(angles), envelope * jnp.sin(angles)])
    mixed = (mixing @ x.swapaxes(1, 2).reshape(-1, channels).T).reshape(-1, batch, samples)
    phases = materialize(to_phases(mixed.swapaxes(0, 1), _BLOCK))
    y = filter_phases(phases, materialize(waves), padding=taps // 2 - 1, outputs=samples, batch=batch)
    return materialize(from_phases(y[:filters] + y[filters:], batch)[..., :samples])
