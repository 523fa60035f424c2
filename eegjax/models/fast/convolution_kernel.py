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
from eegjax.models.fast.winograd import toom_cook
from eegjax.models.layers import Conv, Maps, pad_axis, per_feature

Flat = Float[Array, "feature row*time batch"]
Weight = Float[Array, "out in row time"]

_TILE = 4
_FEWEST_OUTPUTS_TO_TRANSFORM = 16  # With fewer, transforming the weights costs more than it saves.


class _Axis(NamedTuple):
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

    def sources(self) -> Int[np.ndarray, "output tap"]:
        """Returns the input that each tap reads, or -1."""
        places = np.add.outer(np.arange(self.outputs) * self.stride, np.arange(self.taps) * self.dilation)
        inputs, between = np.divmod(places - self.padding, self.spread)
        return np.where((between == 0) & (inputs >= 0) & (inputs < self.inputs), inputs, -1)

    def transposed(self) -> "_Axis":
        """Returns the axis that takes a gradient back to the input, with the taps reversed."""
        padding = (self.taps - 1) * self.dilation - self.padding
        return _Axis(self.outputs, self.inputs, self.taps, self.spread, self.dilation, padding, self.stride)


def convolve(library: Library, x: Maps, conv: Conv) -> Maps:
    """Returns `conv(x)`."""
    if conv.groups != 1:
        return conv(x)
    rows, time = map(_Axis.of, x.shape[2:], conv.size, conv.strides, conv.dilation, conv.padding)
    flat = reverse_axes(library, pad_axis(x.reshape(len(x), -1, 1), 0, 0, -len(x) % library.lanes))
    y = _convolve(library, rows, time, flat.reshape(x.shape[1], -1, flat.shape[2]), conv.weight)
    y = reverse_axes(library, y.reshape(-1, 1, y.shape[2]))[: len(x)].reshape(len(x), -1, rows.outputs, time.outputs)
    return y + per_feature(conv.bias, y) if conv.use_bias else y


def correlate_windows(library: Library, x: EEG, weight: Kernel1D) -> Sequences:
    """As `convolution.correlate_windows`."""
    return correlate(library, examples_last(library, x), weight)[..., : len(x)]


def correlate(library: Library, x: Sequences, weight: Kernel1D) -> Sequences:
    """As `convolution.correlate`."""
    padded, time = pad_axis(x, 2, 0, -x.shape[2] % library.lanes), _Axis.of(x.shape[1], weight.shape[2])
    return _convolve(library, _Axis.of(1, 1), time, padded, weight[:, :, None])[..., : x.shape[2]]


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


@functools.lru_cache(maxsize=64)
def _method(rows: _Axis, time: _Axis) -> _Method:
    dense = time.stride == time.dilation == time.spread == 1 and time.taps in (3, 5)
    tile, taps = (_TILE, time.taps) if dense and rows.outputs * time.outputs >= _FEWEST_OUTPUTS_TO_TRANSFORM else (1, 1)
    of_tile, of_filter, of_patch = (matrix.astype(np.float32) for matrix in toom_cook(tile, taps))
    tiles = -(-time.outputs // tile)
    patches = time._replace(outputs=tiles, taps=time.taps + tile - 1, stride=time.stride * tile)
    reads = _positions(rows, patches).reshape(rows.outputs * tiles, -1, len(of_patch))
    writes = _positions(_Axis.of(rows.outputs, 1), _Axis(time.outputs, tiles, tile, stride=tile))
    # The kernel skips a tap that meets only padding in a block of tiles, so tiles that are alike in this go together.
    order = np.lexsort((reads >= 0).any(2).T)
    return _Method(reads[order], of_patch, writes.reshape(-1, 1, tile)[order], of_tile, of_filter)


def _positions(rows: _Axis, time: _Axis) -> Int[np.ndarray, "row time row_tap time_tap"]:
    row, sample = rows.sources()[:, None, :, None], time.sources()[None, :, None, :]
    return np.where((row < 0) | (sample < 0), -1, row * time.inputs + sample).astype(np.int32)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _convolve(library: Library, rows: _Axis, time: _Axis, x: Flat, weight: Weight) -> Flat:
    method, shape = _method(rows, time), (len(weight), rows.outputs * time.outputs, x.shape[2])
    return library.call("convolve", *method[:4], x, method.arranged(weight), results=[shape])[0]


def _backward(library: Library, rows: _Axis, time: _Axis, saved: tuple[Flat, Weight], d_y: Flat) -> tuple[Flat, Weight]:
    (x, weight), method = saved, _method(rows, time)
    arranged, pull_back = jax.vjp(method.arranged, weight)
    (d_arranged,) = library.call("convolve_gradient", *method[:4], x, d_y, results=[arranged.shape])
    d_x = _convolve(library, rows.transposed(), time.transposed(), d_y, weight[:, :, ::-1, ::-1].swapaxes(0, 1))
    return d_x, pull_back(d_arranged)[0]


_convolve.defvjp(lambda *given: (_convolve(*given), given[3:]), _backward)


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
