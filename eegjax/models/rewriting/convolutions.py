"""The rule for convolutions in one and two dimensions: a kernel where there is one, and else a matrix product."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from eegjax.models.fast import banded, convolution_kernel, direct_kernel
from eegjax.models.fast.convolution_kernel import Axis, Weight
from eegjax.models.fast.direct_kernel import ExamplesLast
from eegjax.models.fast.forms import KERNEL
from eegjax.models.rewriting.layouts import Stored, Value, in_order, repeated, types_of

Form = bool | str  # False for the layers as they are, True for products in JAX, or `KERNEL`.

_FEWEST_FEATURES_TO_TRANSFORM = 32


@dataclasses.dataclass(frozen=True)
class Filtered(Stored):
    """A convolution's result, which remembers its operands so that the next convolution can be merged with it.

    Attributes:
        bias: What has been added to each feature since.
    """

    axes: tuple[Axis, Axis]
    x: ExamplesLast
    weight: Weight
    bias: Array | None = None


def convolution(form: Form, equation: JaxprEqn, value: Value, kernel: Value) -> Filtered | None:
    """The rule of `conv_general_dilated`."""
    given, arrays = equation.params, types_of(equation)
    (of_x, of_weight, of_y), dimensions = given["dimension_numbers"], len(given["window_strides"])
    is_float = len({array.dtype for array in arrays}) == 1 and jnp.issubdtype(arrays[0].dtype, jnp.floating)
    if dimensions not in (1, 2) or given["batch_group_count"] > 1 or not is_float or min(a.size for a in arrays) == 0:
        return None
    # Time is the longer axis, unless the maps are already stored the other way.
    is_moved = isinstance(value, Stored) and value.order[-1] == of_x[0]
    spatial = sorted(
        range(dimensions), key=lambda n: value.order.index(of_x[2 + n]) if is_moved else arrays[0].shape[of_x[2 + n]]
    )
    x = in_order(value, order := (of_x[1], *(of_x[2 + n] for n in spatial), of_x[0]))
    weight = in_order(kernel, (*of_weight[:2], *(of_weight[2 + n] for n in spatial)))
    if is_transposed := set(given["lhs_dilation"]) != {1}:  # It puts zeros between its inputs.
        gaps = [(0, 0, spread - 1) for spread in (1, *(given["lhs_dilation"][n] for n in spatial), 1)]
        x = jax.lax.pad(x, np.zeros((), x.dtype), gaps)
    if dimensions == 1:
        x, weight = x[:, None], weight[:, :, None]

    def axis(n: int, inputs: int, taps: int) -> Axis:
        steps = given["window_strides"][n], given["rhs_dilation"][n], int(given["padding"][n][0])
        return Axis(inputs, arrays[2].shape[of_y[2 + n]], taps, *steps)

    rows = axis(spatial[0], x.shape[1], weight.shape[2]) if dimensions == 2 else Axis.of(1, 1)
    axes, bias = (rows, axis(spatial[-1], x.shape[2], weight.shape[3])), None
    if isinstance(value, Filtered) and value.order == order and not is_transposed:
        axes, x, weight, bias = _merged(value, axes, weight, given["precision"]) or (axes, x, weight, None)
    y = convolve(form, *axes, x, weight, given["precision"])
    order = (of_y[1], *(of_y[2 + n] for n in spatial), of_y[0])
    result = Filtered(y.squeeze(1) if dimensions == 1 else y, order, arrays[2].shape, axes, x, weight)
    return result if bias is None else _with_bias(result, bias)


def add_bias(value: Value, other: Value) -> Filtered | None:
    """The rule of an `add` that gives a convolution its bias."""
    if not isinstance(value, Filtered) or not np.shape(other):
        return None
    per_feature = tuple(size if axis == value.order[0] else 1 for axis, size in enumerate(value.shape))
    return _with_bias(value, in_order(other).ravel()) if np.shape(other) == per_feature else None


def convolve(form: Form, rows: Axis, time: Axis, x: ExamplesLast, weight: Weight, precision: Any) -> ExamplesLast:
    """Cross-correlates. If the weights have fewer input features than `x`, its features form groups."""
    if form != KERNEL or x.dtype != np.float32 or not (direct := direct_kernel.KERNEL.library()):
        return banded.convolve(rows, time, x, weight, precision)
    is_wide = weight.shape[1] == len(x) and min(weight.shape[:2]) >= _FEWEST_FEATURES_TO_TRANSFORM
    transforms = is_wide and x.shape[3] % direct.lanes == 0 and convolution_kernel.transforms(rows, time)
    if transforms and (library := convolution_kernel.KERNEL.library()):
        y = convolution_kernel.convolve_flat(library, rows, time, x.reshape(len(x), -1, x.shape[3]), weight)
        return y.reshape(len(y), rows.outputs, time.outputs, -1)
    return direct_kernel.convolve(direct, rows, time, x, weight)


def _with_bias(value: Filtered, bias: Array) -> Filtered:
    array = value.array + repeated(bias.reshape(-1, *[1] * (value.array.ndim - 1)), value.array.shape)
    return dataclasses.replace(value, array=array, bias=bias if value.bias is None else value.bias + bias)


def _merged(
    first: Filtered, axes: tuple[Axis, Axis], weight: Weight, precision: Any
) -> tuple[tuple[Axis, Axis], ExamplesLast, Weight, Array | None] | None:
    """Returns the axes, input, weights and bias of one convolution that does the work of two, if it does less.

    The two must work along different axes, as the temporal and the spatial filters of many EEG networks do.
    """
    joined = [two if one.is_identity else one for one, two in zip(first.axes, axes, strict=True)]
    are_apart = all(one.is_identity or two.is_identity for one, two in zip(first.axes, axes, strict=True))
    has_groups = first.weight.shape[1] != len(first.x) or weight.shape[1] != len(first.weight)
    # The first bias would be missing where the second convolution reads padding.
    pads = first.bias is not None and any((axis.sources() < 0).any() for axis in axes)

    def cost(features: Sequence[int], axes: Sequence[Axis]) -> int:
        return math.prod([*features, *(axis.outputs * axis.taps for axis in axes)])

    apart = cost(first.weight.shape[:2], first.axes) + cost(weight.shape[:2], axes)
    if not are_apart or has_groups or pads or cost((len(weight), len(first.x)), joined) >= apart:
        return None
    merged = jnp.einsum("ofab,ficd->oiacbd", weight, first.weight, precision=precision)
    bias = None if first.bias is None else jnp.matmul(weight.sum((2, 3)), first.bias, precision=precision)
    return (joined[0], joined[1]), first.x, merged.reshape(len(weight), -1, joined[0].taps, joined[1].taps), bias
