"""EEGNet's two convolutional blocks as matrix products, without the dropout that ends each.

Signals are laid out as phases, which `toeplitz` explains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

from eegjax.models.base import EEG
from eegjax.models.fast.norm import norm_affine, scale_and_shift
from eegjax.models.fast.product import materialize, product, time_first
from eegjax.models.fast.toeplitz import Phases, diagonal_sums, filter_phases, from_phases, patch_span, toeplitz
from eegjax.models.layers import (
    BatchNorm,
    Conv,
    Maps,
    Moments,
    Valid,
    at_least,
    count_valid,
    example_weights,
    pad_axis,
    zero_padding,
)

WindowSums = Float[Array, "batch lag+1"]


class PooledPhases(NamedTuple):
    """Pooled feature maps, as phases whose blocks are as long as the next pool.

    Each map has `samples` samples, followed by zero padding.
    """

    phases: Phases
    samples: int
    batch: int


def first_block(
    x: EEG,
    temporal: Conv,
    temporal_norm: BatchNorm,
    spatial: Conv,
    spatial_norm: BatchNorm,
    pool: int,
    next_pool: int,
    *,
    train: bool,
    valid: Valid,
    sums: WindowSums | None,
) -> PooledPhases:
    """Applies the temporal and spatial convolutions, their batch norms, the ELU and the pool.

    With a temporal filter w, the first norm's scale a and shift b, and a spatial filter v, all three are linear:

        sum_c v[c] (a (w * x[c]) + b) = (a w) * (sum_c v[c] x[c]) + b sum_c v[c]

    So the channels are mixed first, and only the few mixtures are filtered.
    """
    batch, channels, samples = x.shape
    kernel, mixing, block = temporal.weight[:, 0, 0], spatial.weight[:, 0, :, 0], pool * next_pool
    depth, outputs = len(mixing) // len(kernel), _outputs(samples, temporal)
    signal = pad_axis(time_first(zero_padding(x, valid)), 0, 0, -samples % block).reshape(-1, block, batch, channels)

    moments = None
    if train:
        taps = kernel.shape[1]
        if sums is None:
            autocorrelation = _autocorrelation(signal.reshape(len(signal), block, -1), taps)
        else:
            autocorrelation = zero_padding(sums, valid).sum(0)[:taps]
        moments = _filtered_moments(
            signal, autocorrelation, samples, kernel, temporal.padding[1], count_valid(x, valid)
        )
    scale, shift = temporal_norm.affine(moments)
    mixed = (mixing @ signal.reshape(-1, channels).T).reshape(len(mixing), -1, block, batch)
    mixed = materialize(mixed.swapaxes(1, 2)).reshape(len(mixing), block, -1)
    kernel = materialize(jnp.repeat(kernel * scale[:, None], depth, axis=0))
    y = filter_phases(mixed, kernel, padding=temporal.padding[1], outputs=outputs, batch=batch)
    bias = jnp.repeat(shift, depth) * mixing.sum(1)
    return _norm_elu_pool(y, bias, spatial_norm, pool, outputs, example_weights(valid, batch), train=train)


def second_block(
    x: PooledPhases, depthwise: Conv, pointwise: Conv, norm: BatchNorm, *, train: bool, valid: Valid
) -> Maps:
    """Applies the separable convolution, its batch norm, the ELU and the pool."""
    outputs, kernel = _outputs(x.samples, depthwise), depthwise.weight[:, 0, 0]
    y = filter_phases(x.phases, kernel, padding=depthwise.padding[1], outputs=outputs, batch=x.batch)
    y = product(pointwise.weight[:, :, 0, 0], y.reshape(len(y), -1)).reshape(-1, *y.shape[1:])
    pooled = _norm_elu_pool(y, 0.0, norm, y.shape[1], outputs, example_weights(valid, x.batch), train=train)
    return from_phases(pooled.phases, x.batch)[:, :, None]


def window_sums(x: EEG, lags: int) -> WindowSums:
    """Returns each window's autocorrelation at the first `lags` lags and then its sum, both over all channels."""
    length = scipy.fft.next_fast_len(x.shape[2] + lags, real=True)
    spectrum = jnp.fft.rfft(x, length)
    power = (jnp.square(spectrum.real) + jnp.square(spectrum.imag)).sum(1)
    return jnp.column_stack([jnp.fft.irfft(power, length)[:, :lags], spectrum[:, :, 0].real.sum(1)])


def _outputs(samples: int, conv: Conv) -> int:
    return samples + 2 * conv.padding[1] - conv.size[1] + 1


def _norm_elu_pool(
    y: Phases, bias: Array | float, norm: BatchNorm, pool: int, samples: int, examples: Array, *, train: bool
) -> PooledPhases:
    """Returns `mean_pool(elu(norm(y + bias)), pool)` of the first `samples` samples, given each example's weight."""
    (features, block, _), batch, pools = y.shape, len(examples), samples // pool

    def within(count: int, block: int) -> np.ndarray:
        return np.repeat(np.add.outer(np.arange(block), np.arange(0, count, block)) < count, batch, axis=1)

    weights = within(samples, block).ravel() * jnp.tile(examples, y[0].size // batch)
    y = jax.nn.elu(scale_and_shift(y, *norm_affine(y, norm, materialize(weights), train=train, bias=bias)))
    # Pooling by a matrix product keeps XLA from fusing the reshapes that follow into the ELU's gradient.
    averages = np.repeat(np.eye(block // pool, dtype=np.float32), pool, axis=1) / pool
    pooled, kept = product(jnp.broadcast_to(averages, (features, *averages.shape)), y), within(pools, block // pool)
    pooled = pooled[..., : kept.shape[1]]
    return PooledPhases(pooled if kept.all() else pooled * kept[None], pools, batch)


def _filtered_moments(
    signal: Float[Array, "block phase batch channel"],
    autocorrelation: Float[Array, " tap"],
    samples: int,
    kernel: Float[Array, "filter tap"],
    padding: int,
    examples: Float[Array, ""],
) -> Moments:
    """Returns the batch norm's mean and variance of the temporally filtered channels, without filtering them.

    Filtering commutes with summing rows, which gives the mean. The energy of a fully padded filtering is
    sum_kl w[k] w[l] r[|k - l|], where r is the input's autocorrelation. Less padding cuts some outputs off each end;
    those are H e for the samples e at that end, so their energy is trace(H (sum e e') H').
    """
    taps, (blocks, block, _, channels) = kernel.shape[1], signal.shape
    outputs, cut = samples + 2 * padding - taps + 1, taps - 1 - padding
    count = examples * channels * outputs

    rows = signal.reshape(block * blocks, -1)
    sums = (rows @ jnp.ones(rows.shape[1]))[:samples]
    running_sum = jnp.cumsum(pad_axis(sums, 0, padding + 1, padding))
    mean = kernel @ (running_sum[outputs:] - running_sum[:taps]) / count

    lags = np.abs(np.subtract.outer(np.arange(taps), np.arange(taps)))
    energy = ((kernel @ materialize(autocorrelation)[lags]) * kernel).sum(1)

    band, reach = toeplitz(kernel, cut, cut + taps - 1), min(cut, samples)
    for matrix, first in (band[:, :, taps - 1 : taps - 1 + reach], 0), (band[:, :, cut - reach : cut], samples - reach):
        end = rows[first : first + reach]
        energy -= (jnp.einsum("fik,kl->fil", matrix, end @ end.T) * matrix).sum((1, 2))
    return Moments(mean, at_least(energy / count - mean**2, 0), count)


def _autocorrelation(signal: Float[Array, "block phase batch*channel"], lags: int) -> Float[Array, " lag"]:
    """Returns sum_t x[t] x[t + lag] over all rows: the diagonals of each block's Gram matrix with those after it."""
    blocks, block, _ = signal.shape

    def gram(shift: int) -> Array:
        # One block at a time stays in the cache, and is twice as fast as one product over all.
        def add(first: Array, total: Array) -> Array:
            return total + signal[first] @ signal[first + shift].T

        return jax.lax.fori_loop(0, blocks - shift, add, jnp.zeros((block, block)))

    return diagonal_sums(jnp.concatenate([gram(shift) for shift in range(patch_span(lags, block))], axis=1), lags)
