"""Convolutions of any shape through `direct_kernel.cc`, which explains the method."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.fast.convolution_kernel import Axis, Weight
from eegjax.models.fast.kernel_rules import noise, with_gradients
from eegjax.models.fast.kernels import Kernel, Library
from eegjax.models.fast.multilinear import linear

ExamplesLast = Float[Array, "feature row time batch"]


def convolve(library: Library, rows: Axis, time: Axis, x: ExamplesLast, weight: Weight) -> ExamplesLast:
    """Cross-correlates. If the weights have fewer input features than `x`, its features form groups."""
    axes = np.array([(axis.stride, axis.dilation, axis.padding) for axis in (rows, time)], np.int32)
    of_x, of_weight, of_y = x.shape, weight.shape, (len(weight), rows.outputs, time.outputs, x.shape[3])

    def forward(x: Array, weight: Array) -> Array:
        return library.call("forward", axes, x, weight, results=[of_y])[0]

    def input_gradient(weight: Array, d_y: Array) -> Array:
        return library.call("input_gradient", axes, weight.transpose(1, 2, 3, 0), d_y, results=[of_x])[0]

    def weight_gradient(x: Array, d_y: Array) -> Array:
        return library.call("weight_gradient", axes, x, d_y, results=[of_weight])[0]

    return linear(forward, (input_gradient, weight_gradient), x, weight, shape=of_y)


def _sample(library: Library) -> tuple[Any, Any]:
    """Returns the self-check's results, for a filter with groups, strides, dilation and padding."""
    x, weight = noise((4, 3, 40, 5), (14, 2, 2, 3))
    rows, time = Axis.of(3, 2, padding=1), Axis.of(40, 3, stride=2, dilation=3, padding=2)

    def in_jax(x: Array, weight: Array) -> Array:
        orders = "CHWN", "OIHW", "CHWN"
        return jax.lax.conv_general_dilated(x, weight, (1, 2), [(1, 1), (2, 2)], None, (1, 3), orders, 2)

    found = with_gradients(lambda *arrays: convolve(library, rows, time, *arrays), x, weight)
    return found, with_gradients(in_jax, x, weight)


KERNEL = Kernel("direct", _sample)
