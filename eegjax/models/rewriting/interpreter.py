"""Running a traced program again, with the rules in place of the operations that have one."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

from eegjax.models.rewriting import convolutions, layouts, pools
from eegjax.models.rewriting.convolutions import Form as Form
from eegjax.models.rewriting.layouts import Stored, Value, in_order

T = TypeVar("T")

CONVOLUTION = "conv_general_dilated"

_FAST: dict[str, Callable[..., Stored | None]] = {
    CONVOLUTION: convolutions.convolution,
    "reduce_window_sum": pools.pool,
    "reduce_window_max": pools.pool,
}


def rewritten(form: Form, compute: Callable[[], T]) -> T:
    """Returns `compute()`, with fast layers in this form. What is no array in its result passes through."""
    if not form:
        return compute()
    leaves: list[Any] = []
    structures: list[Any] = []

    def traced_leaves() -> list[Any]:
        leaves[:], structure = jax.tree.flatten(compute())
        structures.append(structure)
        return [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]

    program = jax.make_jaxpr(traced_leaves)()
    applies = has_rule(program.jaxpr) and not _is_sharded(program.jaxpr)
    arrays = iter(_as_function(form, program)() if applies else jaxpr_as_fun(program)())
    return structures[0].unflatten(next(arrays) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves)


def has_rule(program: Jaxpr) -> bool:
    """Returns whether a program has a convolution or a pool."""
    return any(name in _FAST for name in operations(program))


def operations(program: Jaxpr) -> Iterator[str]:
    """Yields the name of each operation, with those of the programs that it calls."""
    for equation in program.eqns:
        yield equation.primitive.name
        for called in jaxprs_in_params(equation.params):
            yield from operations(called)


def _is_sharded(program: Jaxpr) -> bool:
    """Returns whether an array is split over a mesh's explicit axes, which the rules would not keep."""
    types = (kind for equation in program.eqns for kind in layouts.types_of(equation))
    return any(any(kind.sharding.spec) for kind in types if hasattr(kind, "sharding"))


def _as_function(form: Form, program: ClosedJaxpr) -> Callable[..., list[jax.Array]]:
    return lambda *arrays: list(map(in_order, _run(form, program, arrays)))


def _run(form: Form, closed: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
    program = closed.jaxpr
    values = dict(zip([*program.constvars, *program.invars], [*closed.consts, *arguments], strict=True))

    def read(names: Sequence[Any]) -> list[Value]:
        return [name.val if isinstance(name, Literal) else values[name] for name in names]

    for equation in program.eqns:
        operands = read(equation.invars)
        results = _by_rule(form, equation, operands)
        if results is None:
            results = _as_it_is(program, _with_fast_bodies(form, equation), *map(in_order, operands))
        values.update(zip(equation.outvars, results if isinstance(results, list) else [results], strict=True))
    return read(program.outvars)


def _by_rule(form: Form, equation: JaxprEqn, operands: Sequence[Value]) -> Value | list[Value] | None:
    name, is_stored = equation.primitive.name, any(isinstance(operand, Stored) for operand in operands)
    if name in _FAST:
        return _FAST[name](form, equation, *operands)
    if name == "broadcast_in_dim":
        return layouts.broadcast(equation, *operands)
    if name == "add" and (biased := convolutions.add_bias(*operands)):
        return biased
    if name in layouts.RULES and is_stored:
        return layouts.RULES[name](equation, *operands)
    if name in _CALLS and (is_stored or _calls_fast(equation)):
        return _CALLS[name](form, equation, operands)
    return None


def _calls_fast(equation: JaxprEqn) -> bool:
    return any(map(has_rule, jaxprs_in_params(equation.params)))


def _as_it_is(program: Jaxpr, equation: JaxprEqn, *arrays: Any) -> list[jax.Array]:
    """Runs one equation as a program of its own, which is the only public way that serves every operation."""
    given = {name: array for name, array in zip(equation.invars, arrays, strict=True) if not isinstance(name, Literal)}
    alone = program.replace(
        constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation], effects=equation.effects
    )
    return list(jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values()))


def _with_fast_bodies(form: Form, equation: JaxprEqn) -> JaxprEqn:
    """Returns a loop or a branch with the programs in it rewritten, and any other equation unchanged."""
    if equation.primitive.name not in ("scan", "while", "cond") or not _calls_fast(equation):
        return equation

    def fast(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return jax.make_jaxpr(_as_function(form, value))(*value.in_avals)
        return tuple(map(fast, value)) if type(value) is tuple else value

    return equation.replace(params={name: fast(value) for name, value in equation.params.items()})


def _inline(form: Form, equation: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
    return _run(form, equation.params["jaxpr"], operands)


def _checkpoint(form: Form, equation: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
    given = equation.params
    body = _as_function(form, ClosedJaxpr(given["jaxpr"], []))
    return jax.checkpoint(body, prevent_cse=given["prevent_cse"], policy=given["policy"])(*map(in_order, operands))


def _custom_jvp(form: Form, equation: JaxprEqn, operands: Sequence[Value]) -> list[Value] | None:
    """Keeps the derivative of a function such as ReLU, by running that through the rules too."""
    body: ClosedJaxpr = equation.params["call_jaxpr"]
    types: list[Any] = [*body.in_avals, *body.out_avals]
    is_float = all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in types)
    if not is_float or not any(isinstance(operand, Stored) for operand in operands):
        return None
    order = layouts.leading(operands).order

    def as_arrays(values: Sequence[Value]) -> list[jax.Array]:
        return [in_order(value, order if len(jnp.shape(value)) == len(order) else None) for value in values]

    def as_values(arrays: Sequence[jax.Array]) -> list[Value]:
        return [Stored.of(array, order) if jnp.ndim(array) == len(order) else array for array in arrays]

    @jax.custom_jvp
    def function(*arrays: jax.Array) -> list[jax.Array]:
        return as_arrays(_run(form, body, as_values(arrays)))

    @function.defjvp
    def derivative(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[Any, Any]:
        original = functools.partial(_as_it_is, body.jaxpr, equation)
        program = jax.make_jaxpr(functools.partial(jax.jvp, original))(body.in_avals, body.in_avals)
        results = as_arrays(_run(form, program, as_values([*primals, *tangents])))
        return results[: len(results) // 2], results[len(results) // 2 :]

    return as_values(function(*as_arrays(operands)))


_CALLS = {"jit": _inline, "remat2": _checkpoint, "checkpoint": _checkpoint, "custom_jvp_call": _custom_jvp}
