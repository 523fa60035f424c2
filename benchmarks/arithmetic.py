"""Counting a function's floating-point operations, and measuring how many the machine can do."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from eegjax.methods.devices import Layout, lift


def count_flops(function: Callable[..., Any], *arguments: Any) -> int:
    """Returns the operations of the products and convolutions that the function's results depend on."""
    return _add_up(_flops, _used_program(function, arguments))


def count_traffic(function: Callable[..., Any], *arguments: Any) -> int:
    """Returns the bytes that those read and write: the traffic if all other operations were fused into them."""

    def moved(equation: JaxprEqn) -> int:
        return sum(array.aval.size * array.aval.dtype.itemsize for array in (*equation.invars, *equation.outvars))

    return _add_up(moved, _used_program(function, arguments))


def product_rate(layout: Layout) -> float:
    """Returns the best GFLOP/s of float32 matrix products, on all devices at once."""
    size, repeats, seconds = 512, 50, []
    multiply = lift(
        lambda matrix: jax.lax.fori_loop(
            0, repeats, lambda _, x: jax.numpy.dot(x, matrix, precision="highest"), matrix
        ),
        layout,
    )
    matrices = layout.stack([np.eye(size, dtype=np.float32)])
    for _ in range(6):
        started = time.perf_counter()
        jax.block_until_ready(multiply(matrices))
        seconds.append(time.perf_counter() - started)
    return 2 * size**3 * repeats * layout.size / min(seconds) / 1e9


def _used_program(function: Callable[..., Any], arguments: tuple) -> Jaxpr:
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]


def _add_up(measure: Callable[[JaxprEqn], int], jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name in ("dot_general", "conv_general_dilated"):
            total += measure(equation)
        else:
            inner = sum(_add_up(measure, called) for called in jaxprs_in_params(params))
            total += (params["length"] if name == "scan" else 1) * inner
    return total


def _flops(equation: JaxprEqn) -> int:
    (left, right), params = (variable.aval for variable in equation.invars), equation.params
    if equation.primitive.name == "dot_general":
        return 2 * equation.outvars[0].aval.size * math.prod(left.shape[i] for i in params["dimension_numbers"][0][0])
    output, (of_left, of_right, of_output) = equation.outvars[0].aval, params["dimension_numbers"]
    total = 2 * output.shape[of_output[0]] * output.shape[of_output[1]] * right.shape[of_right[1]]
    # Taps that meet padding do not count. In a gradient they can be nearly all, and libraries skip them.
    for axis, (along_left, along_right, along_output) in enumerate(
        zip(of_left[2:], of_right[2:], of_output[2:], strict=True)
    ):
        starts = np.arange(output.shape[along_output]) * params["window_strides"][axis] - params["padding"][axis][0]
        places = starts[:, None] + np.arange(right.shape[along_right]) * params["rhs_dilation"][axis]
        total *= int(np.isin(places, np.arange(left.shape[along_left]) * params["lhs_dilation"][axis]).sum())
    return total
