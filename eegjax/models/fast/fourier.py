"""Long filters over many channels, in the frequency domain, with the transform as a matrix product.

Time is cut into overlapping blocks (overlap-save). Within a block, correlation multiplies the input's spectrum by the
conjugate of the filter's. So the sum over channels and taps becomes one small product over channels per frequency,
which for 25 taps takes about a fifth of the arithmetic.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.base import EEG
from eegjax.models.fast.product import materialize, product, time_first
from eegjax.models.layers import pad_axis


def correlate_by_blocks(x: EEG, weight: Float[Array, "out channel tap"]) -> Float[Array, "out time batch"]:
    """Cross-correlates without padding, and sums over channels."""
    (batch, channels, samples), (features, _, taps) = x.shape, weight.shape
    outputs = samples - taps + 1
    blocks = max(round(outputs / (2 * taps)), 1)
    hop = -(-outputs // blocks)
    size = hop + taps - 1
    angles = 2 * np.pi * np.outer(np.arange(size // 2 + 1), np.arange(size)) / size
    cos, sin = np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)

    signal = pad_axis(time_first(x).reshape(samples, -1), 0, 0, blocks * hop - outputs)
    segments = jnp.concatenate([signal[block * hop : block * hop + size] for block in range(blocks)], axis=1)
    # With X = a - ib and W = c - id, the product X conj(W) is (ac + bd) - i(bc - ad).
    a, b = ((basis @ segments).reshape(len(basis), -1, channels) for basis in (cos, sin))
    by_tap = weight.reshape(-1, taps).T
    from_a, from_b = (
        product(np.stack(bases, 1)[..., :taps].reshape(-1, taps), by_tap).reshape(len(cos), -1, channels)
        for bases in ((cos, -sin), (sin, cos))
    )
    spectra = from_a @ a.mT + from_b @ b.mT

    # Each frequency but the first and the Nyquist frequency also stands for its mirror image.
    counts = np.where(np.arange(len(cos)) * 2 % size == 0, 1, 2).astype(np.float32)[:, None, None]
    inverse = (np.stack([cos, sin], 1) * counts / size).reshape(-1, size)[:, :hop].T
    y = product(inverse, spectra.reshape(2 * len(cos), -1)).reshape(hop, features, blocks, batch)
    return materialize(y.transpose(1, 2, 0, 3).reshape(features, -1, batch)[:, :outputs])
