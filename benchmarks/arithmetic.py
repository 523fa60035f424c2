"""Counting a function's floating-point operations, and measuring how many the machine can do."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from eegjax.training.cohort import lift
from eegjax.training.devices import Layout


def count_flops(function: Callable[..., Any], *arguments: Any) -> int:
    """Returns the operations of the products and convolutions that the function's results depend on."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return _count(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def product_rate(layout: Layout) -> float:
    """Returns the best GFLOP/s of float32 matrix products, on all devices at once."""
    size, repeats, seconds = 512, 50, []
    multiply = lift(lambda matrix: jax.lax.fori_loop(0, repeats, lambda _, x: x @ matrix, matrix), layout)
    matrices = layout.stack([np.eye(size, dtype=np.float32)])
    for _ in range(6):
        started = time.perf_counter()
        jax.block_until_ready(multiply(matrices))
        seconds.append(time.perf_counter() - started)
    return 2 * size**3 * repeats * layout.size / min(seconds) / 1e9


def _count(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        left, right, *_ = [variable.aval for variable in equation.invars] + [None] * 2
        if name == "dot_general":
            total += (
                2 * equation.outvars[0].aval.size * math.prod(left.shape[i] for i in params["dimension_numbers"][0][0])
            )
        elif name == "conv_general_dilated":
            taps = right.size // right.shape[params["dimension_numbers"].rhs_spec[0]]
            total += 2 * equation.outvars[0].aval.size * taps // math.prod(params["lhs_dilation"])
        else:
            total += (params["length"] if name == "scan" else 1) * sum(map(_count, jaxprs_in_params(params)))
    return total
