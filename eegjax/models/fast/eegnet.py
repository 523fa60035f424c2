"""EEGNet's two blocks, up to their dropout."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.base import Windows
from eegjax.models.fast.product import product
from eegjax.models.fast.toeplitz import (
    Phases,
    diagonal_sums,
    filter_phases,
    from_phases,
    pad_axis,
    to_phases,
    toeplitz,
)
from eegjax.models.layers import BatchNorm, Conv, Maps, Moments, Valid, count_valid, example_weights, zero_padding

_POOLS_PER_BLOCK = 8


def first_block(
    x: Windows,
    temporal: Conv,
    temporal_norm: BatchNorm,
    spatial: Conv,
    spatial_norm: BatchNorm,
    pool: int,
    *,
    train: bool,
    valid: Valid,
) -> Maps:
    """Filters in time and space without filtering every channel.

    With a temporal filter w, the first norm's scale a and shift b, and a spatial filter v, all three are linear:

        sum_c v[c] (a (w * x[c]) + b) = (a w) * (sum_c v[c] x[c]) + b sum_c v[c]

    So the channels are mixed first, and only the few mixtures are filtered.
    """
    batch, channels, _ = x.shape
    kernel, mixing, block = temporal.weight[:, 0, 0], spatial.weight[:, 0, :, 0], pool * _POOLS_PER_BLOCK
    depth, outputs = len(mixing) // len(kernel), _outputs(x, temporal)
    signal = zero_padding(x, valid).transpose(2, 0, 1).reshape(-1, channels)

    moments = _filtered_moments(signal, batch, kernel, temporal.padding[1], count_valid(x, valid)) if train else None
    scale, shift = temporal_norm.affine(moments)
    mixed = (mixing @ signal.T).reshape(len(mixing), -1, batch)
    phases = to_phases(mixed.transpose(2, 0, 1), block)
    kernel = jnp.repeat(kernel * scale[:, None], depth, axis=0)
    y = filter_phases(phases, kernel, padding=temporal.padding[1], outputs=outputs, batch=batch)
    y += (jnp.repeat(shift, depth) * mixing.sum(1))[:, None, None]
    return _norm_elu_pool(y, spatial_norm, pool, outputs, example_weights(valid, batch), train=train)


def second_block(
    x: Maps, depthwise: Conv, pointwise: Conv, norm: BatchNorm, pool: int, *, train: bool, valid: Valid
) -> Maps:
    """Applies the separable convolution to maps of one row."""
    batch, outputs = len(x), _outputs(x, depthwise)
    phases, kernel = to_phases(x[:, :, 0], pool), depthwise.weight[:, 0, 0]
    y = filter_phases(phases, kernel, padding=depthwise.padding[1], outputs=outputs, batch=batch)
    y = product(pointwise.weight[:, :, 0, 0], y.reshape(len(y), -1)).reshape(-1, *y.shape[1:])
    return _norm_elu_pool(y, norm, pool, outputs, example_weights(valid, batch), train=train)


def _outputs(x: Array, conv: Conv) -> int:
    return x.shape[-1] + 2 * conv.padding[1] - conv.size[1] + 1


def _norm_elu_pool(y: Phases, norm: BatchNorm, pool: int, samples: int, examples: Array, *, train: bool) -> Maps:
    """Returns `mean_pool(elu(norm(y)), pool)` of the first `samples` samples, given each example's weight."""
    features, block, _ = y.shape
    moments = None
    if train:
        weights = to_phases(jnp.broadcast_to(examples[:, None, None], (len(examples), 1, samples)), block).ravel()
        flat, count = y.reshape(features, -1), jnp.maximum(examples.sum(), 1) * samples
        mean = flat @ weights / count
        moments = Moments(mean, jnp.square(flat - mean[:, None]) @ weights / count, count)
    scale, shift = norm.affine(moments)
    y = jax.nn.elu(y * scale[:, None, None] + shift[:, None, None])
    # As a product, the pool keeps XLA from fusing the rearrangements after it into the ELU's gradient.
    averages = np.repeat(np.eye(block // pool, dtype=np.float32), pool, axis=1) / pool
    pooled = product(jnp.broadcast_to(averages, (features, *averages.shape)), y)
    return from_phases(pooled, len(examples))[:, :, None, : samples // pool]


def _filtered_moments(
    signal: Float[Array, "time*batch channel"],
    batch: int,
    kernel: Float[Array, "filter tap"],
    padding: int,
    examples: Float[Array, ""],
) -> Moments:
    """Returns the moments of the filtered channels, from sums over the input alone.

    Filtering commutes with summing rows, which gives the mean. The energy of a fully padded filtering is
    sum_kl w[k] w[l] r[|k - l|], where r is the input's autocorrelation. Less padding cuts some outputs off each end;
    those are H e for the samples e at that end, so their energy is trace(H (sum e e') H').
    """
    taps, samples = kernel.shape[1], len(signal) // batch
    outputs, cut = samples + 2 * padding - taps + 1, taps - 1 - padding
    count = examples * signal.shape[1] * outputs

    sums = (signal @ jnp.ones(signal.shape[1])).reshape(samples, batch).sum(1)
    running_sum = jnp.cumsum(pad_axis(sums, 0, padding + 1, padding))
    mean = kernel @ (running_sum[outputs:] - running_sum[:taps]) / count

    lags = np.abs(np.subtract.outer(np.arange(taps), np.arange(taps)))
    energy = ((kernel @ _autocorrelation(signal, batch, taps)[lags]) * kernel).sum(1)

    band, reach = toeplitz(kernel, cut, cut + taps - 1), min(cut, samples)
    head = band[:, :, taps - 1 : taps - 1 + reach], signal[: reach * batch]
    tail = band[:, :, cut - reach : cut], signal[(samples - reach) * batch :]
    for matrix, end in (head, tail):
        end = end.reshape(reach, batch * signal.shape[1])
        energy -= (jnp.einsum("fik,kl->fil", matrix, end @ end.T) * matrix).sum((1, 2))
    return Moments(mean, jnp.maximum(energy / count - mean**2, 0), count)


def _autocorrelation(signal: Float[Array, "time*batch channel"], batch: int, lags: int) -> Float[Array, " lag"]:
    """Returns sum_t x[t] x[t + lag] over all rows: the diagonals of each block's Gram matrix with those after it."""
    block = -(-lags // 2)
    signal = pad_axis(signal, 0, 0, -len(signal) % (block * batch))

    def read(number: Array) -> Float[Array, "block batch*channel"]:
        return jax.lax.dynamic_slice_in_dim(signal, number * block * batch, block * batch).reshape(block, -1)

    def gram(shift: int) -> Array:
        # In a loop the blocks are read where they lie. For slices, XLA would gather and scale the input anew.
        def add(first: Array, total: Array) -> Array:
            return total + read(first) @ read(first + shift).T

        return jax.lax.fori_loop(0, len(signal) // (block * batch) - shift, add, jnp.zeros((block, block)))

    return diagonal_sums(jnp.concatenate([gram(shift) for shift in range(3)], axis=1), lags)
