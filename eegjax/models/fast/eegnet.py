"""EEGNet's blocks."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.base import Windows
from eegjax.models.fast import batch_last
from eegjax.models.fast.batch_last import Rows
from eegjax.models.fast.product import product
from eegjax.models.fast.toeplitz import diagonal_sums, filter_maps, pad_axis, toeplitz
from eegjax.models.layers import BatchNorm, Conv, Maps, Moments, Valid, count_valid, zero_padding


def temporal_then_spatial(
    x: Windows, temporal: Conv, norm: BatchNorm, spatial: Conv, *, train: bool, valid: Valid
) -> Rows:
    """Returns `spatial(norm(temporal(x)))` without filtering every channel.

    With a temporal filter w, the norm's scale a and shift b, and a spatial filter v, all three are linear:

        sum_c v[c] (a (w * x[c]) + b) = (a w) * (sum_c v[c] x[c]) + b sum_c v[c]

    So the channels are mixed first, and only the few mixtures are filtered.
    """
    kernel, mixing, padding = temporal.weight[:, 0, 0], spatial.weight[:, 0, :, 0], temporal.padding[1]
    depth = len(mixing) // len(kernel)
    signal = zero_padding(x, valid).transpose(2, 0, 1)
    scale, shift = norm.affine(_filtered_moments(signal, kernel, padding, count_valid(x, valid)) if train else None)
    mixed = (signal.reshape(-1, x.shape[1]) @ mixing.T).T.reshape(len(mixing), -1, len(x))
    y = filter_maps(mixed, jnp.repeat(kernel * scale[:, None], depth, axis=0), padding=padding, block=32)
    return y + (jnp.repeat(shift, depth) * mixing.sum(1))[:, None, None]


def separable(x: Maps, depthwise: Conv, pointwise: Conv) -> Rows:
    """Returns `pointwise(depthwise(x))` for maps of one row."""
    y = filter_maps(batch_last.to_rows(x), depthwise.weight[:, 0, 0], padding=depthwise.padding[1], block=16)
    return product(pointwise.weight[:, :, 0, 0], y.reshape(len(y), -1)).reshape(-1, *y.shape[1:])


def norm_elu_pool(x: Rows, norm: BatchNorm, pool: int, *, train: bool, valid: Valid) -> Maps:
    """Returns `mean_pool(elu(norm(x)), pool)`."""
    scale, shift = norm.affine(batch_last.moments(x, valid) if train else None)
    x = jax.nn.elu(x * scale[:, None, None] + shift[:, None, None])
    return batch_last.to_maps(batch_last.pools(x, pool).mean(2))


def _filtered_moments(
    signal: Float[Array, "time batch channel"],
    kernel: Float[Array, "filter tap"],
    padding: int,
    examples: Float[Array, ""],
) -> Moments:
    """Returns the moments of the filtered channels, from sums over the input alone.

    Filtering commutes with summing rows, which gives the mean. The energy of a fully padded filtering is
    sum_kl w[k] w[l] r[|k - l|], where r is the input's autocorrelation. Less padding cuts some outputs off each end;
    those are H e for the samples e at that end, so their energy is trace(H (sum e e') H').
    """
    taps, samples = kernel.shape[1], len(signal)
    outputs, cut = samples + 2 * padding - taps + 1, taps - 1 - padding
    count = examples * signal.shape[2] * outputs
    rows = signal.reshape(samples, -1)

    running_sum = jnp.cumsum(pad_axis(rows.sum(1), 0, padding + 1, padding))
    mean = kernel @ (running_sum[outputs:] - running_sum[:taps]) / count

    blocks = pad_axis(rows, 0, 0, -samples % taps).reshape(math.ceil(samples / taps), taps, -1)
    same = jnp.einsum("nkr,nlr->nkl", blocks, blocks)
    following = jnp.einsum("nkr,nlr->nkl", blocks[:-1], blocks[1:])
    autocorrelation = diagonal_sums(jnp.concatenate([same.sum(0), following.sum(0)], axis=1), taps)
    lags = np.abs(np.subtract.outer(np.arange(taps), np.arange(taps)))
    energy = ((kernel @ autocorrelation[lags]) * kernel).sum(1)
    if cut:
        band, reach = toeplitz(kernel, cut, cut + taps - 1), min(cut, samples)
        head = band[:, :, taps - 1 : taps - 1 + reach], rows[:reach]
        tail = band[:, :, cut - reach : cut], rows[samples - reach :]
        for matrix, end in (head, tail):
            energy -= (jnp.einsum("fik,kl->fil", matrix, end @ end.T) * matrix).sum((1, 2))
    return Moments(mean, jnp.maximum(energy / count - mean**2, 0), count)
