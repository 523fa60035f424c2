"""A window as a short sequence of features: the spectrum and the slow waveform of each of a few frames."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from eegjax.models.layers import mean_pool
from eegjax.models.spectral import BANDS

_WAVEFORM_HZ = 16
_FLOOR = 0.01  # Of the power, for a signal with an SD near 1.
# Means vary less than what they average. These bring them to about the spread of a single log power.
_MEAN_SPECTRUM_GAIN, _WAVEFORM_GAIN = 2, 3


def in_frames(x: Shaped[Array, "batch *channel time"], length: int) -> Shaped[Array, "batch frame *channel sample"]:
    """Returns frames that overlap by half. A remainder is dropped."""
    starts = range(0, x.shape[-1] - length + 1, max(length // 2, 1))
    return jnp.stack([x[..., start : start + length] for start in starts], axis=1)


def frame_features(
    frames: Float[Array, "batch frame channel sample"], sfreq: float
) -> Float[Array, "batch frame feature"]:
    """Returns each channel's log power up to 45 Hz, the log of the channels' mean power, and the waveform at 16 Hz."""
    length = frames.shape[3]
    cycles = np.arange(1, min(int(BANDS[-1][1] * length / sfreq), length // 2) + 1)
    taper = np.hanning(length + 2)[1:-1]
    waves = np.exp(2j * np.pi * np.outer(np.arange(length), cycles) / length) * (taper / np.linalg.norm(taper))[:, None]
    # For so few frequencies, a product is faster than a Fourier transform.
    real, imaginary = jnp.split(frames @ np.hstack([waves.real, waves.imag]).astype(frames.dtype), 2, axis=3)
    power = jnp.square(real) + jnp.square(imaginary) + _FLOOR
    slow = mean_pool(frames, min(max(round(sfreq / _WAVEFORM_HZ), 1), length))
    parts = jnp.log(power), _MEAN_SPECTRUM_GAIN * jnp.log(power.mean(2)), _WAVEFORM_GAIN * slow
    return jnp.concatenate([part.reshape(*frames.shape[:2], -1) for part in parts], axis=2)
