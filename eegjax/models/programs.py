"""Traced programs, each with a digest of what it computes. The digest is the key of everything cached from it.

A function's name or source does not show the helpers, constants and overridden methods that it uses. The StableHLO
that JAX lowers it to shows them all, with the values of its constants and without addresses or file names.
"""

import dataclasses
import functools
import hashlib
import re
import uuid
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from eegjax.compiling import safe_options
from eegjax.data.cache import digest

_Result = TypeVar("_Result")

# Calls into JAX's linear algebra and XLA's built-in operations. Any other call may run code of the user's.
_LIBRARY_CALLS = ("lapack_", "cusolver_", "hipsolver_", "Eigh", "Qr", "Sharding", "ApproxTopK", "mhlo.", "stablehlo.")


@dataclasses.dataclass(frozen=True)
class Program:
    """A function of one float32 array, as it was when it was traced. Equal programs are compiled only once.

    Attributes:
        key: The same in every process for the same computation. An opaque program's is random, so it matches no other.
        is_opaque: Whether the result depends on something that the trace does not show, such as a Python callback.
        device: None for JAX's default.
    """

    key: str
    is_opaque: bool
    device: jax.Device | None
    lowered: jax.stages.Lowered = dataclasses.field(compare=False)

    def __call__(self, x: np.ndarray) -> Array:
        return _compile(self)(jax.device_put(x, self.device))


def trace(function: Callable[[Array], Array], shape: tuple[int, ...], device: jax.Device | None) -> Program:
    """Traces the function afresh for an input of this shape, with matrix products in full precision."""

    # `jax.jit` caches its traces by function, so a new one is needed to see an edit.
    def program(x: Array) -> Array:
        with jax.default_matmul_precision("float32"):
            return function(x)

    sharding = None if device is None else jax.sharding.make_single_device_sharding(device)
    lowered = jax.jit(program, keep_unused=True).lower(jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding))
    key = _key(lowered, 1)
    return Program(key or uuid.uuid4().hex, key is None, device, lowered)


def program_key(function: Callable[..., Any], *shapes: Any) -> str | None:
    """Returns the digest of what a function computes from arguments of these shapes, or None if it is opaque."""
    lowered = jax.jit(lambda *arguments: function(*arguments), keep_unused=True).lower(*shapes)
    return _key(lowered, len(jax.tree.leaves(shapes)))


def _key(lowered: jax.stages.Lowered, arguments: int) -> str | None:
    text = lowered.as_text()
    calls_out = any(not name.startswith(_LIBRARY_CALLS) for name in re.findall(r'custom_call @"?([^\s(]+)', text))
    # Newer releases of JAX pass large constants as further arguments, which leaves their values out of the text. No
    # public name gives them, so a program is opaque unless all of them are found.
    constants = [np.asarray(value) for value in getattr(getattr(lowered, "_lowering", None), "const_args", ())]
    if calls_out or re.search(rf"@main\(.*%arg{arguments + len(constants)}:", text):
        return None
    return digest(text, *(hashlib.sha256(value.tobytes()).hexdigest() for value in constants))


def cache_per_instance(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Caches a function's results by the identity of its first argument, until that object is garbage collected.

    Linen modules are equal if their fields are, even if their class was edited in between. The results are kept outside
    the module so that they are not pickled with it.
    """
    results: dict[int, dict[Hashable, _Result]] = {}

    @functools.wraps(function)
    def cached(instance: Any, *arguments: Hashable) -> _Result:
        if id(instance) not in results:
            weakref.finalize(instance, results.pop, id(instance), None)
        known = results.setdefault(id(instance), {})
        if arguments not in known:
            known[arguments] = function(instance, *arguments)
        return known[arguments]

    return cached


@functools.lru_cache(maxsize=64)
def _compile(program: Program) -> jax.stages.Compiled:
    return program.lowered.compile(safe_options(program.device))
