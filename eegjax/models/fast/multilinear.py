"""Operations that are linear in each operand, with their transposes given by hand.

`jax.custom_vjp` would allow only a first derivative in reverse mode. But the derivatives of such an operation, of any
order and in either mode, are the operation itself and its transposes. So it is a JAX primitive that knows those.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Family:
    """Function `i` gives array `i` from all the others: the result from the operands, or an operand's cotangent."""

    functions: Sequence[Callable[..., Array]]
    shapes: Sequence[tuple[int, ...]]


def linear(
    function: Callable[..., Array], transposes: Sequence[Callable[..., Array]], *operands: Array, shape: Sequence[int]
) -> Array:
    """Returns `function(*operands)`, which has this shape and their type.

    Args:
        transposes: For each operand, what gives its cotangent from the other operands and then the result's cotangent.
    """
    family = _Family((*transposes, function), (*(operand.shape for operand in operands), tuple(shape)))
    return _linear.bind(*operands, family=family, gives=len(operands))


def _evaluate(*operands: Array, family: _Family, gives: int) -> Array:
    return family.functions[gives](*operands)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Array, Array]:
    first, *others = (
        _linear.bind(*operands[:index], tangent, *operands[index + 1 :], **params)
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero)
    )
    return _linear.bind(*operands, **params), sum(others, first)


def _transpose(cotangent: Any, *operands: Any, family: _Family, gives: int) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(operands)
    arrays = [*operands[:gives], cotangent, *operands[gives:]]
    wanted = next(index for index, array in enumerate(arrays) if ad.is_undefined_primal(array))
    found = _linear.bind(*arrays[:wanted], *arrays[wanted + 1 :], family=family, gives=wanted)
    return [found if ad.is_undefined_primal(operand) else None for operand in operands]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, family: _Family, gives: int) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    stacked = [
        jax.lax.broadcast(array, [size]) if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs
    ]
    mapped = _Family(list(map(jax.vmap, family.functions)), [(size, *shape) for shape in family.shapes])
    return _linear.bind(*stacked, family=mapped, gives=gives), 0


def _result_type(first: Any, *_: Any, family: _Family, gives: int) -> Any:
    shape = family.shapes[gives]
    return first.update(shape=shape, weak_type=False, sharding=first.sharding.update(spec=jax.P(*[None] * len(shape))))


_linear = Primitive("eegjax_linear")
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(_result_type)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
