"""Convolutions of any shape as one matrix product for each group of features, in JAX and for any device."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.models.fast.convolution_kernel import Axis, Weight
from eegjax.models.fast.direct_kernel import ExamplesLast
from eegjax.models.fast.multilinear import linear
from eegjax.models.fast.product import materialize
from eegjax.models.fast.toeplitz import toeplitz

_PRODUCT_ROWS = 128  # The side of a TPU's matrix unit, and enough for a CPU.


def convolve(rows: Axis, time: Axis, x: ExamplesLast, weight: Weight, precision: Any) -> ExamplesLast:
    """As `direct_kernel.convolve`. It multiplies patches of the input by a banded matrix, as `toeplitz` explains.

    With few filters, a patch gives a block of outputs, so that the matrix has enough rows and the patches overlap less.
    """
    (features, inputs, _, taps), batch = weight.shape, x.shape[3]
    groups = len(x) // inputs
    block = max(min(_PRODUCT_ROWS * groups // features, taps // 2, time.outputs), 1) if time.dilation == 1 else 1
    blocks, width = -(-time.outputs // block), (block - 1) * time.stride + taps
    of_patches = time._replace(outputs=blocks, taps=width, stride=block * time.stride)
    patches = materialize(_windows(_windows(x, 1, rows), 3, of_patches))
    columns = materialize(patches.swapaxes(2, 3)).reshape(groups, -1, rows.outputs * blocks * batch)
    band = jax.lax.slice_in_dim(toeplitz(weight, width - taps + 1, width), 0, None, time.stride, 3)
    y = _product(band.transpose(0, 3, 1, 2, 4).reshape(groups, -1, columns.shape[1]), columns, precision)
    y = materialize(materialize(y.reshape(features, block, -1, batch)).swapaxes(1, 2)) if block > 1 else y
    return y.reshape(features, rows.outputs, -1, batch)[:, :, : time.outputs]


def _product(matrix: Array, columns: Array, precision: Any) -> Array:
    """Returns `matrix @ columns`. JAX's own gradients would come out transposed, and be copied back."""
    multiply = functools.partial(jnp.matmul, precision=precision)

    def matrix_gradient(columns: Array, d_y: Array) -> Array:
        return jax.lax.dot_general(d_y, columns, (([2], [2]), ([0], [0])), precision)

    transposes = matrix_gradient, lambda matrix, d_y: multiply(matrix.mT, d_y)
    return linear(multiply, transposes, matrix, columns, shape=(*matrix.shape[:2], columns.shape[2]))


def _windows(x: Array, place: int, axis: Axis) -> Array:
    """Replaces the axis at this place by two, of taps and outputs, with what each tap of each output reads."""
    reach = (axis.taps - 1) * axis.dilation + 1
    span = math.ceil(reach / axis.stride)
    widths = [(0, 0, 0)] * x.ndim
    widths[place] = (axis.padding, (axis.outputs + span - 1) * axis.stride - axis.padding - axis.inputs, 0)
    x = jax.lax.pad(x, np.zeros((), x.dtype), widths)
    if axis.outputs == 1:
        return jnp.expand_dims(jax.lax.slice_in_dim(x, 0, reach, axis.dilation, place), place + 1)
    phases = x.reshape(*x.shape[:place], -1, axis.stride, *x.shape[place + 1 :]).swapaxes(place, place + 1)
    pieces = []
    for delay in range(span):
        first, end = -delay * axis.stride % axis.dilation, min(axis.stride, reach - delay * axis.stride)
        if first < end:
            delayed = jax.lax.slice_in_dim(phases, delay, delay + axis.outputs, axis=place + 1)
            pieces.append(jax.lax.slice_in_dim(delayed, first, end, axis.dilation, place))
    return jnp.concatenate(pieces, place)
