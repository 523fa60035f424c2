"""The rule for mean and max pools, one axis at a time."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from eegjax.models.fast.convolution_kernel import Axis
from eegjax.models.fast.multilinear import linear
from eegjax.models.fast.product import materialize
from eegjax.models.rewriting.convolutions import Form, convolve
from eegjax.models.rewriting.layouts import Stored, Value, in_order, types_of

_MOST_SLICES = 32  # More would take long to compile.


def pool(form: Form, equation: JaxprEqn, value: Value) -> Stored | None:
    """The rule of `reduce_window_sum` and `reduce_window_max`."""
    given, (before, after) = equation.params, types_of(equation)
    if (
        set(given["base_dilation"]) != {1}
        or not jnp.issubdtype(before.dtype, jnp.floating)
        or not before.size * after.size
    ):
        return None
    steps = given["window_strides"], given["window_dilation"], [int(first) for first, _ in given["padding"]]
    axes = list(map(Axis, before.shape, after.shape, given["window_dimensions"], *steps))
    is_sum = equation.primitive.name == "reduce_window_sum"
    if not is_sum and max(axis.taps for axis in axes) > _MOST_SLICES:
        return None
    order = value.order if isinstance(value, Stored) else tuple(range(len(axes)))
    x, along = in_order(value, order), functools.partial(_sums, form) if is_sum else _maxima
    # The last axis goes first, so that of equal maxima the same one gets the gradient as in `lax`.
    for number, axis in reversed(list(enumerate(axes))):
        if not axis.is_identity:
            place = order.index(number)
            lines = x.reshape(math.prod(x.shape[:place]), axis.inputs, -1)
            x = along(lines, axis).reshape(*x.shape[:place], axis.outputs, *x.shape[place + 1 :])
    return Stored.of(x, order)


def _sums(form: Form, x: Array, axis: Axis) -> Array:
    """Pools that lie end to end are sums of slices. Any others are a filter of ones."""
    if axis.taps != axis.stride or axis.taps > _MOST_SLICES or axis.dilation > 1:
        return convolve(form, Axis.of(len(x), 1), axis, x[None], jnp.ones((1, 1, 1, axis.taps), x.dtype), "highest")[0]

    def forward(x: Array) -> Array:
        return materialize(functools.reduce(jnp.add, _taps(x, axis, 0)))

    def transpose(d_y: Array) -> Array:
        spread = jnp.repeat(materialize(d_y), axis.taps, axis=1)
        return _padded(spread, -axis.padding, axis.inputs, 0)

    return linear(forward, [transpose], x, shape=(len(x), axis.outputs, x.shape[2]))


def _maxima(x: Array, axis: Axis) -> Array:
    best, *others = _taps(x, axis, -np.inf)
    for value in others:
        best = jnp.where((value > best) | jnp.isnan(value), value, best)
    return best


def _taps(x: Array, axis: Axis, fill: float) -> list[Array]:
    """Returns what each tap reads."""
    last = (axis.outputs - 1) * axis.stride + 1
    x = _padded(x, axis.padding, last + (axis.taps - 1) * axis.dilation, fill)
    starts = range(0, axis.taps * axis.dilation, axis.dilation)
    return [jax.lax.slice_in_dim(x, start, start + last, axis.stride, 1) for start in starts]


def _padded(x: Array, before: int, length: int, fill: float) -> Array:
    """Pads or cuts the middle axis to this length."""
    return jax.lax.pad(x, np.array(fill, x.dtype), [(0, 0, 0), (before, length - before - x.shape[1], 0), (0, 0, 0)])
