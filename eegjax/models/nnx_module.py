"""An NNX class as pure functions of nested arrays, so that it trains and is stored as a Linen module is."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array

Variables = dict[str, Any]
# Is called in place of a layer: with the layer, its name, its own call, and the arguments of that.
Interceptor = Callable[[Any, str, Callable[..., Any], tuple, dict[str, Any]], Any]

_INTERCEPTED = ("BatchNorm", "Linear", "LinearGeneral", "Conv")


def is_nnx(network: object) -> bool:
    """Returns whether this is an NNX class, without the quarter of a second that importing NNX takes."""
    return isinstance(network, type) and any(base.__module__.startswith("flax.nnx") for base in network.__mro__)


@dataclasses.dataclass(frozen=True)
class NnxModule:
    """Each call builds the module anew and gives it the variables. The compiler drops the unused initialisation.

    The collection `params` holds its `nnx.Param`s, and `batch_stats` all its other arrays except for random keys.
    """

    network: type
    arguments: dict[str, Any]

    def init(self, key: Array) -> Variables:
        """Returns the variables of a new module."""
        arrays = _arrays(self.build(key))
        return unflatten_dict({path: value for path, value in arrays.items() if path[0] in ("params", "batch_stats")})

    def build(self, key: Array) -> Any:
        """Returns a new module."""
        from flax import nnx

        takes_rngs = "rngs" in inspect.signature(self.network.__init__).parameters  # type: ignore[misc]
        return self.network(**self.arguments, **({"rngs": nnx.Rngs(key)} if takes_rngs else {}))

    def apply(
        self, variables: Variables, x: Array, arguments: dict[str, Any], key: Array | None, intercept: Interceptor
    ) -> tuple[Any, Variables]:
        """Returns the outputs, and the arrays after the call with those that were sown. With a key it trains."""
        from flax import nnx

        train, key = key is not None, jax.random.key(0) if key is None else key
        module, stored = self.build(key), flatten_dict(variables)
        given = {}
        for number, (path, leaf) in enumerate(nnx.to_flat_state(nnx.state(module))):
            if isinstance(leaf, nnx.RngKey) and not leaf.shape:  # A class may have made its keys from a constant.
                given[path] = jax.random.fold_in(key, number)
            elif (name := _name(path, leaf))[0] in ("params", "batch_stats"):
                given[path] = stored[name]
        nnx.update(module, unflatten_dict(given))
        before = _arrays(module)
        module.train() if train else module.eval()
        layer: Any
        for path, layer in nnx.iter_modules(module):
            if any(type(layer) is getattr(nnx, name) for name in _INTERCEPTED):
                layer.__class__ = _interceptable(layer.__class__)
                layer.intercept = functools.partial(intercept, layer, str(path[-1]))
        if "rngs" in inspect.signature(self.network.__call__).parameters:
            arguments = arguments | {"rngs": nnx.Rngs(jax.random.fold_in(key, len(stored) + len(given)))}
        with warnings.catch_warnings():
            # `nnx.capture` would need the types that are sown, and drops any other without a word.
            warnings.filterwarnings("ignore", r"Using 'Module.sow\(\)' outside", DeprecationWarning)
            outputs = module(x, **arguments)
        after = _arrays(module, known=before)
        return outputs, unflatten_dict({path: value for path, value in after.items() if path[0] != "params"})


def _name(path: tuple, leaf: Any, *, is_new: bool = False) -> tuple[str, ...]:
    """Returns the collection that a Linen module would keep this in, and then its path."""
    from flax import nnx

    names, kind = tuple(map(str, path)), type(leaf).__name__
    if isinstance(leaf, nnx.RngState):
        return "rngs", *names
    if isinstance(leaf, nnx.Param):
        return "params", *names
    if isinstance(leaf, nnx.Intermediate):
        return "intermediates" if kind == "Intermediate" else kind, *names
    return kind if is_new or "loss" in (kind + names[-1]).lower() else "batch_stats", *names


def _arrays(module: Any, known: dict[tuple[str, ...], Any] | None = None) -> dict[tuple[str, ...], Any]:
    from flax import nnx

    arrays = {}
    for path, leaf in nnx.to_flat_state(nnx.state(module)):
        name = _name(path, leaf, is_new=known is not None and _name(path, leaf) not in known)
        if name[0] != "rngs":
            arrays[name] = leaf.get_value() if isinstance(leaf, nnx.Variable) else leaf
    return arrays


@functools.cache
def _interceptable(layer: Any) -> type:
    """NNX has no interceptors. The instance is ours alone, so it gets a subclass that calls one."""

    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        return self.intercept(functools.partial(layer.__call__, self), args, kwargs)

    return type(layer)(layer.__name__, (layer,), {"__call__": call, "__module__": __name__})
