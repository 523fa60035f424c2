"""Where fast layers are used: in a user's network within eegjax, and in a function that the user wraps."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from eegjax.errors import explaining
from eegjax.models import calling
from eegjax.models.base import EEGModel
from eegjax.models.fast import direct_kernel
from eegjax.models.fast.forms import KERNEL
from eegjax.models.fast.kernels import is_switched_off
from eegjax.models.registry import is_shipped, variable_shapes
from eegjax.models.rewriting.interpreter import CONVOLUTION, Form, has_rule, operations, rewritten

P = ParamSpec("P")
T = TypeVar("T")

SWITCH = "EEGJAX_FAST_LAYERS"


def accelerate(function: Callable[P, T]) -> Callable[P, T]:
    """Returns a function with fast convolutions and pools, which gives the same values and gradients to rounding.

    Wrap the forward pass or the loss, and apply `grad`, `vmap` and `jit` to the result, as in
    `jax.jit(jax.grad(eegjax.accelerate(loss)))`.

    The function is traced at each call, as by `jit`, but its arguments may be anything, NNX modules too. The layers
    are those for JAX's default device. With `EEGJAX_FAST_LAYERS=0` in the environment, it runs as it is.

    Examples:
        >>> import flax.linen as nn
        >>> import jax
        >>> conv, x = nn.Conv(8, (33,)), np.ones((16, 128, 4), np.float32)
        >>> params = conv.init(jax.random.key(0), x)
        >>> fast = eegjax.accelerate(conv.apply)
        >>> np.allclose(fast(params, x), conv.apply(params, x), atol=1e-4)
        True
    """

    @functools.wraps(function, updated=())
    def accelerated(*args: P.args, **kwargs: P.kwargs) -> T:
        form = _form(kernels=jax.default_backend() == "cpu")
        nnx = sys.modules.get("flax.nnx")
        leaves, structure = jax.tree.flatten((function, args, kwargs), _is_nnx_object)
        if not form or nnx is None or not (objects := list(filter(_is_nnx_object, leaves))):
            return rewritten(form, lambda: function(*args, **kwargs))

        # An NNX object cannot be changed within a trace, so a copy is called, and its changes are taken over.
        def call_on_copies() -> tuple[T, Any]:
            copies = nnx.merge(*nnx.split(objects), copy=True)
            each = iter(copies)
            called, given, named = jax.tree.unflatten(
                structure, (next(each) if _is_nnx_object(leaf) else leaf for leaf in leaves)
            )
            return called(*given, **named), nnx.state(copies)

        before, (result, after) = nnx.state(objects), rewritten(form, call_on_copies)
        known = dict(nnx.to_flat_state(before))
        changed = [(path, new) for path, new in nnx.to_flat_state(after) if not _is_same(known.get(path), new)]
        nnx.update(objects, nnx.from_flat_state(changed))
        return result

    return accelerated


def form_for(module: calling.Module, platform: str, *, training_shape: tuple[int, int] | None = None) -> Form:
    """Returns the form of a module's fast layers on a kind of device. Our own models have better ones built in.

    Args:
        training_shape: That of its windows, if it is to train. Only training uses the kernel.
    """
    if is_shipped(calling.class_of(module)) or (isinstance(module, EEGModel) and module.fast is False):
        return False
    if platform != "cpu" or training_shape is None:
        return _form(kernels=False)
    return _form(kernels=has_rule(_forward_pass(module, training_shape, False)))


def keeps_convolutions(module: calling.Module, window_shape: tuple[int, int], form: Form) -> bool:
    """Returns whether any of the module's convolutions is left to XLA in this form."""
    with explaining(f"The fast layers fail on {calling.class_of(module).__name__}", f"Set {SWITCH}=0."):
        return CONVOLUTION in operations(_forward_pass(module, window_shape, form))


def _form(*, kernels: bool) -> Form:
    if is_switched_off(SWITCH):
        return False
    return KERNEL if kernels and direct_kernel.KERNEL.library() else True


def _forward_pass(module: calling.Module, window_shape: tuple[int, int], form: Form) -> Any:
    def train(variables: calling.Variables) -> Any:
        x, valid = jnp.zeros((2, *window_shape), jnp.float32), jnp.ones(2, bool)
        return rewritten(form, lambda: calling.training_pass(module, variables, x, valid, jax.random.key(0)))

    return jax.make_jaxpr(train)(variable_shapes(module, window_shape)).jaxpr


def _is_nnx_object(value: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")  # If nobody has imported NNX, there is no such object.
    return nnx is not None and isinstance(value, nnx.Pytree | nnx.Variable)


def _is_same(before: Any, after: Any) -> bool:
    return list(map(id, jax.tree.leaves(before))) == list(map(id, jax.tree.leaves(after)))
