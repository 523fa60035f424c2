"""Convolutions through `convolution_kernel.cc`, which derives the method. This file makes its tables."""

import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from eegjax.models.base import EEG
from eegjax.models.fast.convolution import Kernel1D, Sequences
from eegjax.models.fast.kernel_rules import examples_last, noise, reverse_axes, with_gradients
from eegjax.models.fast.kernels import Kernel, Library
from eegjax.models.fast.multilinear import linear
from eegjax.models.fast.winograd import toom_cook
from eegjax.models.layers import Conv, Maps, pad_axis, per_feature

Flat = Float[Array, "feature row*time batch"]
Weight = Float[Array, "out in row time"]

_TILE = 4
_FEWEST_OUTPUTS_TO_TRANSFORM = 16  # With fewer, transforming the weights costs more than it saves.


class Axis(NamedTuple):
    """One axis of a convolution. `spread` is the distance between the inputs, once zeros are put between them."""

    inputs: int
    outputs: int
    taps: int
    stride: int = 1
    dilation: int = 1
    padding: int = 0
    spread: int = 1

    @classmethod
    def of(cls, inputs: int, taps: int, stride: int = 1, dilation: int = 1, padding: int = 0) -> Self:
        outputs = (inputs + 2 * padding - (taps - 1) * dilation - 1) // stride + 1
        return cls(inputs, outputs, taps, stride, dilation, padding)

    @property
    def is_identity(self) -> bool:
        """Whether each output reads just the input in its own place."""
        return self.taps == self.stride == self.spread == 1 and self.inputs == self.outputs and not self.padding

    def sources(self) -> Int[np.ndarray, "output tap"]:
        """Returns the input that each tap reads, or -1."""
        places = np.add.outer(np.arange(self.outputs) * self.stride, np.arange(self.taps) * self.dilation)
        inputs, between = np.divmod(places - self.padding, self.spread)
        return np.where((between == 0) & (inputs >= 0) & (inputs < self.inputs), inputs, -1)

    def transposed(self) -> "Axis":
        """Returns the axis that takes a gradient back to the input, with the taps reversed."""
        padding = (self.taps - 1) * self.dilation - self.padding
        return Axis(self.outputs, self.inputs, self.taps, self.spread, self.dilation, padding, self.stride)


def convolve(library: Library, x: Maps, conv: Conv) -> Maps:
    """Returns `conv(x)`."""
    if conv.groups != 1:
        return conv(x)
    rows, time = map(Axis.of, x.shape[2:], conv.size, conv.strides, conv.dilation, conv.padding)
    flat = reverse_axes(library, pad_axis(x.reshape(len(x), -1, 1), 0, 0, -len(x) % library.lanes))
    y = convolve_flat(library, rows, time, flat.reshape(x.shape[1], -1, flat.shape[2]), conv.weight)
    y = reverse_axes(library, y.reshape(-1, 1, y.shape[2]))[: len(x)].reshape(len(x), -1, rows.outputs, time.outputs)
    return y + per_feature(conv.bias, y) if conv.use_bias else y


def correlate_windows(library: Library, x: EEG, weight: Kernel1D) -> Sequences:
    """As `convolution.correlate_windows`."""
    return correlate(library, examples_last(library, x), weight)[..., : len(x)]


def correlate(library: Library, x: Sequences, weight: Kernel1D) -> Sequences:
    """As `convolution.correlate`."""
    padded, time = pad_axis(x, 2, 0, -x.shape[2] % library.lanes), Axis.of(x.shape[1], weight.shape[2])
    return convolve_flat(library, Axis.of(1, 1), time, padded, weight[:, :, None])[..., : x.shape[2]]


class _Method(NamedTuple):
    """The kernel's index tables and Toom-Cook matrices, in the order of its arguments, and then the matrix G."""

    reads: Int[np.ndarray, "tile tap point"]
    of_patch: Float[np.ndarray, "point point"]
    writes: Int[np.ndarray, "tile 1 output"]
    of_tile: Float[np.ndarray, "point output"]
    of_filter: Float[np.ndarray, "point tap"]

    def arranged(self, weight: Weight) -> Float[Array, "point out tap in"]:
        (points, taps), (outputs, inputs) = self.of_filter.shape, weight.shape[:2]
        pieces = weight.reshape(outputs, inputs, -1, taps).transpose(3, 0, 2, 1)
        return (
            pieces if points == 1 else (self.of_filter @ pieces.reshape(taps, -1)).reshape(points, outputs, -1, inputs)
        )


def transforms(rows: Axis, time: Axis) -> bool:
    """Returns whether the kernel saves arithmetic on such a convolution, instead of taking the direct sum."""
    dense = time.stride == time.dilation == time.spread == 1 and time.taps in (3, 5)
    return dense and rows.outputs * time.outputs >= _FEWEST_OUTPUTS_TO_TRANSFORM


@functools.lru_cache(maxsize=64)
def _method(rows: Axis, time: Axis) -> _Method:
    tile, taps = (_TILE, time.taps) if transforms(rows, time) else (1, 1)
    of_tile, of_filter, of_patch = (matrix.astype(np.float32) for matrix in toom_cook(tile, taps))
    tiles = -(-time.outputs // tile)
    patches = time._replace(outputs=tiles, taps=time.taps + tile - 1, stride=time.stride * tile)
    reads = _positions(rows, patches).reshape(rows.outputs * tiles, -1, len(of_patch))
    writes = _positions(Axis.of(rows.outputs, 1), Axis(time.outputs, tiles, tile, stride=tile))
    # The kernel skips a tap that meets only padding in a block of tiles, so tiles that are alike in this go together.
    order = np.lexsort((reads >= 0).any(2).T)
    return _Method(reads[order], of_patch, writes.reshape(-1, 1, tile)[order], of_tile, of_filter)


def _positions(rows: Axis, time: Axis) -> Int[np.ndarray, "row time row_tap time_tap"]:
    row, sample = rows.sources()[:, None, :, None], time.sources()[None, :, None, :]
    return np.where((row < 0) | (sample < 0), -1, row * time.inputs + sample).astype(np.int32)


def convolve_flat(library: Library, rows: Axis, time: Axis, x: Flat, weight: Weight) -> Flat:
    """Cross-correlates a batch that fills whole SIMD vectors."""
    method, filters = _method(rows, time), jax.ShapeDtypeStruct(weight.shape, weight.dtype)

    def input_gradient(weight: Weight, d_y: Flat) -> Flat:
        return _forward(library, rows.transposed(), time.transposed(), d_y, weight[:, :, ::-1, ::-1].swapaxes(0, 1))

    def weight_gradient(x: Flat, d_y: Flat) -> Weight:
        arranged = jax.eval_shape(method.arranged, filters)
        (d_arranged,) = library.call("convolve_gradient", *method[:4], x, d_y, results=[arranged])
        return jax.linear_transpose(method.arranged, filters)(d_arranged)[0]

    forward = functools.partial(_forward, library, rows, time)
    shape = (len(weight), rows.outputs * time.outputs, x.shape[2])
    return linear(forward, (input_gradient, weight_gradient), x, weight, shape=shape)


def _forward(library: Library, rows: Axis, time: Axis, x: Flat, weight: Weight) -> Flat:
    method, shape = _method(rows, time), (len(weight), rows.outputs * time.outputs, x.shape[2])
    return library.call("convolve", *method[:4], x, method.arranged(weight), results=[shape])[0]


def _sample(library: Library) -> tuple[Any, Any]:
    """Returns the self-check's results, with one filter for each of the kernel's three methods."""
    x, *weights = noise((5, 24, 3), (3, 3, 5), (3, 3, 3), (3, 3, 2))

    def by_kernel(x: Array, weights: list[Array]) -> Array:
        return functools.reduce(functools.partial(correlate, library), weights, examples_last(library, x.mT)[..., :5])

    def in_jax(x: Array, weights: list[Array]) -> Array:
        return functools.reduce(lambda y, weight: jax.lax.conv(y, weight, (1,), "VALID"), weights, x.mT).transpose(
            1, 2, 0
        )

    return with_gradients(by_kernel, x, weights), with_gradients(in_jax, x, weights)


KERNEL = Kernel("convolution", _sample, least_fill=0.75)
