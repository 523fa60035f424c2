"""Digests of the user's Python objects that change when their code or values do, and are the same in every process."""

import functools
import hashlib
import inspect
import re
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.data.cache import digest

_OURS = ("eegjax", "datasets_tfds")
_INSTALLED = {"site-packages", "dist-packages"}


def source_digest(kind: type) -> str:
    """Returns a digest of a class's own source."""
    try:
        return digest(inspect.getsource(kind))
    except (OSError, TypeError):  # A class from a notebook or a prompt has no file, but its methods have code.
        methods = (inspect.unwrap(value) for _, value in sorted(vars(kind).items()) if inspect.isfunction(value))
        codes = [method.__code__ for method in methods if method.__module__ == kind.__module__]
        constants = [[repr(value) for value in code.co_consts if not inspect.iscode(value)] for code in codes]
        return digest([(code.co_code.hex(), code.co_names) for code in codes], constants)


def code_digest(value: Any) -> str:
    """Returns a digest of an object and all that it refers to: attributes, closures, and the globals that code uses.

    A library's functions and classes count by their names and the values that they hold, and not by their code.
    """
    return digest(_described(value, {}))


def _described(value: Any, seen: dict[int, Any]) -> Any:
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic | np.dtype | Path):
        return repr(value)
    if isinstance(value, list | tuple):
        return [_described(item, seen) for item in value]
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value  # The value is kept, so that no other object gets its id.
    return [_described(part, seen) for part in _parts(value)]


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        yield from sorted(value.items(), key=lambda item: _text(item[0]))
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=_text)
    elif isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, type):
        yield value.__qualname__
        for base in (base for base in value.__mro__ if _is_users(base.__module__)):
            yield {name: item for name, item in vars(base).items() if inspect.isfunction(item) or name[0] != "_"}
    elif isinstance(value, types.FunctionType):
        yield value.__qualname__, value.__defaults__, value.__kwdefaults__, inspect.getclosurevars(value).nonlocals
        if _is_users(value.__globals__.get("__name__")):
            yield value.__code__, _globals_used(value)
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names, value.co_consts
    elif isinstance(value, types.MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, functools.partial):
        yield value.func, value.args, value.keywords
    elif isinstance(value, property):
        yield value.fget
    elif hasattr(value, "__wrapped__"):  # As `jax.jit` returns.
        yield value.__wrapped__
    elif hasattr(value, "__array__") and hasattr(value, "shape") and "key<" not in str(getattr(value, "dtype", "")):
        array = np.asarray(value)
        yield array.tolist() if array.dtype == object else (array.shape, hashlib.sha256(array.tobytes()).hexdigest())
    elif isinstance(value, np.random.RandomState | np.random.Generator):
        yield value.get_state() if isinstance(value, np.random.RandomState) else value.bit_generator.state
    else:
        yield type(value), getattr(value, "__dict__", None) or _text(value)


def _globals_used(function: types.FunctionType) -> dict[str, Any]:
    def names(code: types.CodeType) -> set[str]:
        return set(code.co_names).union(*(names(inner) for inner in code.co_consts if inspect.iscode(inner)))

    used = names(function.__code__)
    found = {name: value for name, value in function.__globals__.items() if name in used}
    for name, module in list(found.items()):
        if isinstance(module, types.ModuleType) and _is_users(module.__name__):
            found[name] = {key: value for key, value in vars(module).items() if key in used}
    return found


def _is_users(module: str | None) -> bool:
    """Returns whether a module can be edited: it is neither ours, nor Python's, nor installed as a package."""
    if (package := (module or "").partition(".")[0]) in (*_OURS, *sys.stdlib_module_names):
        return False
    return _INSTALLED.isdisjoint(Path(getattr(sys.modules.get(package), "__file__", None) or "").parts)


def _text(value: Any) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
