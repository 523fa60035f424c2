"""The costly layers for TPUs and GPUs: a few large products, with time along the last axis.

Under `vmap`, a convolution becomes a grouped one, which leaves most of a TPU's matrix unit idle. The forms for CPUs
avoid that, but work in pieces that fit a cache, and pin layouts that an accelerator would choose otherwise.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.base import EEG
from eegjax.models.fast.toeplitz import toeplitz
from eegjax.models.layers import (
    BatchNorm,
    Conv,
    Maps,
    Moments,
    Rows,
    Valid,
    at_least,
    count_valid,
    example_weights,
    pad_axis,
    zero_padding,
)

# A transform is one matrix for the whole window, so its cost grows with the square. Longer ones get the CPU's form.
LONGEST_WINDOW = 2048

_POOLS_PER_PATCH, _OUTPUTS_PER_PATCH = 8, 128


def filter_each(x: Rows, kernel: Float[Array, "feature tap"], padding: tuple[int, int]) -> Rows:
    """Cross-correlates each feature with its own filter, by way of the Fourier transform.

    The transform's matrices are constants, so all features and all members of a wave share two large products.
    """
    samples, taps = x.shape[2], kernel.shape[1]
    outputs = samples + sum(padding) - taps + 1
    size = max(samples + max(padding), taps, outputs)  # What wraps around then falls on the zeros.
    frequencies = np.arange(size // 2 + 1)

    def cos_and_sin(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angles = 2 * np.pi * np.outer(places, frequencies) / size
        return np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)

    # With X = a - ib and W = c - id, the product X conj(W) is (ac + bd) - i(bc - ad).
    a, b = (x @ basis for basis in cos_and_sin(np.arange(samples)))
    c, d = ((kernel @ basis)[None] for basis in cos_and_sin(np.arange(taps) - padding[0]))
    # Each frequency but the first and the Nyquist frequency also stands for its mirror image.
    counts = (np.where(frequencies * 2 % size, 2, 1) / size).astype(np.float32)
    cos, sin = ((basis * counts).T for basis in cos_and_sin(np.arange(outputs)))
    return (a * c + b * d) @ cos + (b * c - a * d) @ sin


def mean_pool(x: Rows, size: int) -> Rows:
    """Returns `layers.mean_pool` as a product, which leaves time on the last axis."""
    return x @ (np.arange(x.shape[2])[:, None] // size == np.arange(x.shape[2] // size)).astype(np.float32) / size


def convolve(x: Maps, conv: Conv) -> Maps:
    """Returns `conv(x)`, as a banded product if it has one input feature. With more, XLA's convolution is fast."""
    if not (conv.in_features == conv.size[0] == conv.strides[0] == 1 and not conv.padding[0] and conv.use_bias):
        return conv(x)
    stride, padding = conv.strides[1], conv.padding[1]
    kernel = jax.lax.pad(conv.weight[:, 0, 0], 0.0, [(0, 0, 0), (0, 0, conv.dilation[1] - 1)])
    outputs, hop = (x.shape[3] + 2 * padding - kernel.shape[1]) // stride + 1, _OUTPUTS_PER_PATCH * stride
    blocks, width = -(-outputs // _OUTPUTS_PER_PATCH), hop + kernel.shape[1] - 1
    patches = jnp.stack(_patches(pad_axis(x[:, 0], 2, padding, 0), blocks, hop, width), axis=2)
    y = jnp.einsum("fok,bcnk->bfcno", toeplitz(kernel, hop, width)[:, ::stride], patches)
    return y.reshape(*y.shape[:3], -1)[..., :outputs] + conv.bias[None, :, None, None]


def _patches(x: Rows, count: int, hop: int, width: int) -> list[Rows]:
    """Returns `count` slices of `width` samples that begin every `hop` samples, with zeros beyond the end."""
    x = pad_axis(x, 2, 0, max((count - 1) * hop + width - x.shape[2], 0))
    return [x[..., index * hop : index * hop + width] for index in range(count)]


def temporal_then_spatial(x: EEG, temporal: Conv, spatial: Conv) -> Maps:
    """Returns `spatial(temporal(x))` as one filter over all channels, since nothing lies between the two."""
    weight = jnp.einsum("ofc,fk->ock", spatial.weight[..., 0], temporal.weight[:, 0, 0])
    y = jax.lax.conv(x, weight, (1,), "VALID") + (spatial.weight.sum((2, 3)) @ temporal.bias)[None, :, None]
    return y[:, :, None]


def eegnet_first_block(
    x: EEG,
    temporal: Conv,
    norm: BatchNorm,
    spatial: Conv,
    spatial_norm: BatchNorm,
    pool: int,
    *,
    train: bool,
    valid: Valid,
) -> Rows:
    """Applies EEGNet's first block, with the channels mixed first, as `eegnet_blocks.first_block` derives."""
    kernel, mixing, padding = temporal.weight[:, 0, 0], spatial.weight[:, 0, :, 0], temporal.padding[1]
    x, depth = zero_padding(x, valid), len(mixing) // len(kernel)
    scale, shift = norm.affine(_filtered_moments(x, kernel, padding, count_valid(x, valid)) if train else None)
    mixed = jnp.einsum("fc,bct->bft", mixing, x)
    y = filter_each(mixed, jnp.repeat(kernel * scale[:, None], depth, axis=0), (padding, padding))
    y += (jnp.repeat(shift, depth) * mixing.sum(1))[None, :, None]
    return mean_pool(jax.nn.elu(spatial_norm(y, train=train, valid=valid)), pool)


def _filtered_moments(x: EEG, kernel: Float[Array, "filter tap"], padding: int, examples: Array) -> Moments:
    """Returns the mean and variance of the filtered channels, without filtering them.

    The sum of squares is w' M w, where M[k, k + d] sums x[t] x[t + d] over the samples t that tap k reads. Those
    products are the diagonals of one Gram matrix, which no gradient of the weights passes through.
    """
    (_, channels, samples), taps = x.shape, kernel.shape[1]
    outputs = samples + 2 * padding - taps + 1
    places = np.arange(samples) - np.arange(taps)[:, None] + padding
    reads, count = ((places >= 0) & (places < outputs)).astype(np.float32), examples * channels * outputs
    gram = pad_axis(jnp.einsum("bct,bcu->tu", x, x), 1, 0, taps)
    # Reshaping to rows one longer shifts row i left by i, which turns diagonals into columns. One shorter undoes it.
    by_lag = jnp.matmul(reads, pad_axis(gram.ravel(), 0, 0, samples).reshape(samples, -1)[:, :taps])
    upper = pad_axis(by_lag, 1, 0, taps).ravel()[:-taps].reshape(taps, -1)[:, :taps]
    mean = kernel @ (reads @ x.sum((0, 1))) / count
    energy = ((kernel @ (upper * (2 - np.eye(taps, dtype=np.float32)))) * kernel).sum(1)
    return Moments(mean, at_least(energy / count - mean**2, 0), count)


def tsception_filters(
    x: EEG,
    temporal: Sequence[Conv],
    norm: BatchNorm,
    spatial: Sequence[Conv],
    *,
    pool: int,
    slope: float,
    train: bool,
    valid: Valid,
) -> Maps:
    """Applies TSception's temporal block, its batch norm, and the scalp and hemisphere convolutions.

    Time is cut into overlapping patches, and one product with banded matrices filters them at all scales. A "slot" is a
    scale and a pool within a patch. Slots beyond a scale's last output are computed too, and dropped at the end.
    """
    (batch, channels, samples), (scalp, hemisphere) = x.shape, spatial
    counts, hop = [(samples - conv.size[1] + 1) // pool for conv in temporal], pool * _POOLS_PER_PATCH
    blocks, width = -(-max(counts) // _POOLS_PER_PATCH), hop + max(conv.size[1] for conv in temporal)
    patches = jnp.concatenate(_patches(zero_padding(x, valid).swapaxes(0, 1), blocks, hop, width), axis=1)
    # No filter reaches a patch's last sample, so it is set to 1 and multiplies the bias.
    is_bias = (np.arange(width) == width - 1)[None, None]
    each = [
        jnp.where(is_bias, conv.bias[:, None, None], toeplitz(conv.weight[:, 0, 0], hop, width)) for conv in temporal
    ]
    bands = jnp.concatenate(each, axis=1).reshape(len(each[0]), -1, pool, width).transpose(2, 1, 0, 3)
    pooled = _filter_activate_pool(jnp.where(is_bias, 1, patches), bands, slope)

    moments = None
    if train:
        places = np.arange(blocks * _POOLS_PER_PATCH).reshape(blocks, -1).T
        kept = np.concatenate([places < count for count in counts]).repeat(batch, axis=1)
        weights = kept * jnp.tile(example_weights(valid, batch), blocks)[None]
        count = jnp.maximum(weights.sum(), 1) * channels
        mean, square = (
            (power * weights[:, None, None]).sum((0, 2, 3)) / count for power in (pooled, jnp.square(pooled))
        )
        moments = Moments(mean, at_least(square - mean**2, 0), count)
    scale, shift = norm.affine(moments)

    # The scalp's filter and each hemisphere's, as three filters over all channels. The norm goes into their weights.
    half, weight = hemisphere.size[0], hemisphere.weight[..., 0]
    rows = jnp.concatenate(
        [scalp.weight[..., 0], *(pad_axis(weight, 2, first, channels - half - first) for first in (0, half))]
    )
    bias = jnp.concatenate([scalp.bias, hemisphere.bias, hemisphere.bias]) + rows.sum(2) @ shift
    y = jnp.einsum("ofc,sfcr->osr", rows * scale[None, :, None], pooled) + bias[:, None, None]
    y = y.reshape(3, -1, len(counts), _POOLS_PER_PATCH, blocks, batch).transpose(5, 1, 0, 2, 4, 3)
    return jnp.concatenate(
        [y[:, :, :, scale].reshape(*y.shape[:3], -1)[..., :count] for scale, count in enumerate(counts)], axis=3
    )


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _filter_activate_pool(
    patches: Float[Array, "channel row width"], bands: Float[Array, "phase slot filter width"], slope: float
) -> Float[Array, "slot filter channel row"]:
    """Returns the mean over the phases of the leaky ReLU of the product."""
    return _forward(patches, bands, slope)[0]


def _forward(patches: Array, bands: Array, slope: float) -> tuple[Array, tuple[Array, ...]]:
    # The product is eight times larger than its pool. With a single reduction as its only reader, the compiler fuses
    # the two and never stores it. So the signs that the gradient needs are summed in the same reduction, a bit for each
    # phase. They are taken from the floats' own bits, because a comparison would become a second reader.
    z = jnp.einsum("psfk,crk->psfcr", bands, patches)
    parts = jnp.maximum(z, slope * z), jax.lax.bitcast_convert_type(z, jnp.uint32) >> 31 << _phases(z.shape)
    sums, signs = jax.lax.reduce(parts, (jnp.float32(0), jnp.uint32(0)), lambda a, b: (a[0] + b[0], a[1] + b[1]), [0])
    return sums / len(z), (patches, bands, signs)


def _backward(slope: float, saved: tuple[Array, ...], d_pooled: Array) -> tuple[Array, Array]:
    patches, bands, signs = saved
    negative = signs[None] >> _phases((len(bands), *signs.shape)) & 1
    d_z = (d_pooled / len(bands))[None] * (1 - (1 - slope) * negative.astype(jnp.float32))
    # Training never asks for the first, and the compiler then drops it.
    return jnp.einsum("psfcr,psfk->crk", d_z, bands), jnp.einsum("psfcr,crk->psfk", d_z, patches)


def _phases(shape: tuple[int, ...]) -> Array:
    return jax.lax.broadcasted_iota(jnp.uint32, shape, 0)


_filter_activate_pool.defvjp(_forward, _backward)
