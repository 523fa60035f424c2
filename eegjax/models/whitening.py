"""`train.whiten`: a network's input with an even spectrum, uncorrelated channels, a steadier size and no large spikes.

Most of the power of EEG is slow, and common to all channels. Gradient steps follow power, so a network spends them on
that part, and is late to find a weak rhythm or a small source. Whitening removes the imbalance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Whitening = dict[str, Float[np.ndarray, "..."]]

_SHRINKAGE = 0.05  # Keeps a direction that holds only noise, as after an average reference, from being magnified.
_MOST_EMPHASIS = 0.99  # At 1, nothing of a slow response would be left.
_FLAT = 1e-6  # In SDs of the channel.
# Saved models depend on these three.
_LARGEST, _QUIET = 4.0, 0.001
_SD_PER_DEVIATION = 1.25  # A normal distribution's SD over its mean absolute deviation.


def windows_to_fit(window_shape: tuple[int, ...]) -> int:
    """Returns enough windows for one covariance, at a cost that grows neither with the data nor with the window."""
    return int(np.clip(2**24 // np.prod(window_shape), 8, 512))


def fit_whitening(x: Float[np.ndarray, "window channel time"]) -> Whitening:
    """Returns the `emphasis` and the `matrix` for standardised windows. No window counts more for being larger."""
    x = x - x.mean(2, keepdims=True)
    power, lagged = np.square(x).mean(2), (x[..., 1:] * x[..., :-1]).sum(2) / x.shape[2]
    correlations = lagged[power > _FLAT**2] / power[power > _FLAT**2]
    emphasis = np.float32(np.clip(np.median(correlations), 0, _MOST_EMPHASIS) if correlations.size else 0)
    x = x - emphasis * np.concatenate([x[..., :1], x[..., :-1]], axis=2)

    sizes = np.median(x.std(2), axis=0)
    x /= (sizes := np.where(sizes > _FLAT, sizes, 1))[:, None]
    x /= np.maximum(np.sqrt(np.square(x).mean((1, 2), keepdims=True)), _FLAT)
    covariance = (x @ x.swapaxes(1, 2)).mean(0, dtype=float) / x.shape[2]
    values, vectors = np.linalg.eigh((1 - _SHRINKAGE) * covariance + _SHRINKAGE * np.eye(len(covariance)))
    # Of all matrices that whiten, the symmetric one keeps each channel closest to itself, and so to its place.
    matrix = (vectors * values**-0.5) @ vectors.T
    matrix /= max(np.sqrt(np.trace(matrix @ covariance @ matrix) / len(matrix)), _SHRINKAGE)
    return {"emphasis": emphasis, "matrix": (matrix / sizes).astype(np.float32)}


def whitened(whitening: Whitening, x: Float[Array, "batch channel time"]) -> Float[Array, "batch channel time"]:
    """Returns standardised windows after whitening. Each depends on itself alone."""
    x = x - whitening["emphasis"] * jnp.concatenate([x[..., :1], x[..., :-1]], axis=2)
    x = jnp.einsum("oc,bct->bot", whitening["matrix"], x, precision=jax.lax.Precision.HIGHEST)
    # Unlike an SD, these two means are not ruled by one spike or by one bad channel.
    log_size = jnp.log(jnp.abs(x).mean(2, keepdims=True) * _SD_PER_DEVIATION + _QUIET).mean(1, keepdims=True)
    # A window's size may be the electrodes' gain, or the very thing to decode. So only its square root is divided out.
    return jnp.clip(x * jnp.exp(-log_size / 2), -_LARGEST, _LARGEST)
