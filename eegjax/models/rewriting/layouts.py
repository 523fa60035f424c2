"""Arrays that are stored in another order than the program's, and the operations that can work in any order.

On a CPU, maps are best kept with their features first and their examples last. Vectors are then full however few the
features are, and a feature's bias or scale stays the same along them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from eegjax.models.fast.multilinear import linear
from eegjax.models.fast.product import materialize

Order = tuple[int, ...]

_LARGE = 4096  # Smaller arrays take no time in any form.
_ELEMENTWISE = """
    abs add add_any and atan atan2 clamp convert_element_type copy cos div eq erf erfc exp exp2 expm1 ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sin sqrt square stop_gradient
    sub tanh xor
"""


@dataclasses.dataclass(frozen=True)
class Stored:
    """A value of the program, which has `shape` there.

    Attributes:
        array: The value with its axes in `order`. An axis along which it only repeats may have length 1.
    """

    array: Array
    order: Order
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: Array, order: Sequence[int]) -> "Stored":
        """Returns the value that a whole array in this order stands for."""
        return cls(array, tuple(order), tuple(array.shape[list(order).index(axis)] for axis in range(array.ndim)))

    @property
    def is_moved(self) -> bool:
        """Whether its order differs from the program's, other than in axes of length 1."""
        axes = [axis for axis, size in zip(self.order, self.array.shape, strict=True) if size != 1]
        return axes != sorted(axes)


Value = Any  # A `Stored`, or an array as the program has it.
Rule = Callable[..., Value]  # Is given an equation and its operands. It returns None if it does not apply.


def in_order(value: Value, order: Sequence[int] | None = None) -> Array:
    """Returns the whole value with its axes in this order, by default the program's."""
    if not isinstance(value, Stored):
        return value if order is None else _compact(value, order)
    if order is None:
        return jnp.broadcast_to(_compact(value, range(len(value.shape))), value.shape)
    return repeated(_compact(value, order), tuple(value.shape[axis] for axis in order))


def leading(values: Sequence[Value]) -> Stored:
    """Returns the operand whose order the others take: the largest that has been moved."""
    stored = (value for value in values if isinstance(value, Stored))
    return max(stored, key=lambda value: (value.is_moved, value.array.size))


def types_of(equation: JaxprEqn) -> list[Any]:
    """Returns the shape and type of each operand, and then of each result."""
    return [variable.aval for variable in (*equation.invars, *equation.outvars)]


def _compact(value: Value, order: Sequence[int]) -> Array:
    """Returns the value in this order, without its repeats."""
    value = value if isinstance(value, Stored) else Stored.of(jnp.asarray(value), range(len(order)))
    places = [value.order.index(axis) for axis in order]
    if value.array.size < _LARGE or not Stored.of(value.array, np.argsort(places).tolist()).is_moved:
        return value.array.transpose(places)
    # Fused with the operations on either side, the transpose would keep XLA from vectorising them.
    return materialize(materialize(value.array).transpose(places))


def repeated(array: Array, shape: tuple[int, ...]) -> Array:
    """Returns the array broadcast to a shape, with `_sum` as the transpose of that."""
    if array.shape == shape or not jnp.issubdtype(array.dtype, jnp.floating):
        return jnp.broadcast_to(array, shape)
    transpose = functools.partial(_sum, shape=array.shape)
    return linear(functools.partial(jnp.broadcast_to, shape=shape), [transpose], array, shape=shape)


def _sum(array: Array, shape: tuple[int, ...]) -> Array:
    """Sums over the axes that have length 1 in `shape`: mostly by a product with ones, which XLA does much faster."""
    axes = [axis for axis, size in enumerate(shape) if size < array.shape[axis]]
    # The product adds its terms in one run, so it takes no more than two axes, or it would round too much.
    end = max(axes, default=0) + 1
    first = end - 1 - (end - 2 in axes)
    if axes and array.size >= _LARGE:
        ones, lines = jnp.ones(math.prod(array.shape[first:end]), array.dtype), jax.lax.optimization_barrier(array)
        lines = lines.reshape(math.prod(array.shape[:first]), len(ones), -1)
        sums = jnp.matmul(*((lines[..., 0], ones) if lines.shape[2] == 1 else (ones, lines)), precision="highest")
        array = sums.reshape(*array.shape[:first], *shape[first:end], *array.shape[end:])
    return array.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _elementwise(equation: JaxprEqn, *values: Value) -> Stored | None:
    order, plain = leading(values).order, [value for value in values if not isinstance(value, Stored)]
    # Where maps join the result of a dense layer, as in a transformer, more dense layers are likely to follow.
    joins = any(np.shape(value) == _shape_of(equation) and jnp.issubdtype(value.dtype, jnp.floating) for value in plain)
    if joins or (not leading(values).is_moved and any(map(np.shape, plain))):
        return None
    # Scalars stay as they are.
    arrays = [_compact(value, order) if np.shape(value) else value for value in values]
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    arrays = [repeated(array, shape) if np.shape(array) else array for array in arrays]
    return Stored(equation.primitive.bind(*arrays, **equation.params), order, _shape_of(equation))


def _reduce_sum(equation: JaxprEqn, value: Stored) -> Value:
    axes, array = equation.params["axes"], value.array
    shape = tuple(1 if axis in axes else size for axis, size in zip(value.order, array.shape, strict=True))
    repeats = math.prod(value.shape[axis] // max(array.shape[value.order.index(axis)], 1) for axis in axes)
    summed = [value.order.index(axis) for axis in axes]
    if jnp.issubdtype(array.dtype, jnp.floating):
        transpose = functools.partial(jnp.broadcast_to, shape=array.shape)
        total = linear(functools.partial(_sum, shape=shape), [transpose], array, shape=shape).squeeze(summed)
    else:
        total = jax.lax.reduce_sum(array, summed)
    kept = [axis for axis in value.order if axis not in axes]
    return _stored(total * np.array(repeats).astype(array.dtype), list(map(sorted(kept).index, kept)), equation)


def broadcast(equation: JaxprEqn, value: Value) -> Value:
    """The rule of `broadcast_in_dim`. It waits to see in which order its result is needed, and how much of it."""
    places, rank = equation.params["broadcast_dimensions"], len(_shape_of(equation))
    array, before = (value.array, value.order) if isinstance(value, Stored) else (value, range(len(places)))
    new = [axis for axis in range(rank) if axis not in places]
    array, order = jnp.expand_dims(array, range(len(new))), [*new, *(places[axis] for axis in before)]
    if isinstance(value, Stored):
        return _stored(array, order, equation)
    return _stored(array.transpose(np.argsort(order).tolist()), range(rank), equation)


def _reshape(equation: JaxprEqn, value: Stored) -> Value:
    """Applies where axes are only split, as by a group norm, and where axes of length 1 come or go."""
    shape, parts = _shape_of(equation), {}
    if not math.prod(shape) or (equation.primitive.name == "reshape" and equation.params["dimensions"] is not None):
        return None
    long = iter(axis for axis, size in enumerate(shape) if size > 1)
    for axis, size in enumerate(value.shape):
        parts[axis] = list[int]()
        while (covered := math.prod(shape[part] for part in parts[axis])) < size:
            parts[axis].append(next(long))
        if covered != size:
            return None
    sizes = {axis: 1 for axis, size in enumerate(shape) if size == 1}
    for axis, size in zip(value.order, value.array.shape, strict=True):
        sizes |= {part: shape[part] if size > 1 else 1 for part in parts[axis]}
    return _stored(value.array.reshape(list(sizes.values())), list(sizes), equation)


def _transpose(equation: JaxprEqn, value: Stored) -> Value:
    return _stored(value.array, list(map(list(equation.params["permutation"]).index, value.order)), equation)


def _concatenate(equation: JaxprEqn, *values: Value) -> Value:
    order = leading(values).order
    arrays = [in_order(value, order) for value in values]
    return Stored.of(jax.lax.concatenate(arrays, order.index(equation.params["dimension"])), order)


def _by_axis(*names: str) -> Rule:
    """Returns the rule of an operation whose parameters of these names have an entry for each axis."""

    def rule(equation: JaxprEqn, value: Value, *others: Value) -> Value:
        order, given = leading([value]).order, equation.params
        moved = {name: tuple(given[name][axis] for axis in order) for name in names if given[name] is not None}
        return Stored.of(equation.primitive.bind(in_order(value, order), *others, **given | moved), order)

    return rule


def _stored(array: Array, order: Sequence[int], equation: JaxprEqn) -> Value:
    return Stored(array, tuple(order), _shape_of(equation)) if order else array


def _shape_of(equation: JaxprEqn) -> tuple[int, ...]:
    return types_of(equation)[-1].shape


# Each applies if an operand is `Stored`.
RULES: dict[str, Rule] = dict.fromkeys(_ELEMENTWISE.split(), _elementwise) | {
    "concatenate": _concatenate,
    "pad": _by_axis("padding_config"),
    "reduce_sum": _reduce_sum,
    "reshape": _reshape,
    "slice": _by_axis("start_indices", "limit_indices", "strides"),
    "squeeze": _reshape,
    "transpose": _transpose,
}
