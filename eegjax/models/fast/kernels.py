"""Compiles the CPU kernels on first use. Each is optional: without it, its layers run in the JAX form."""

import ctypes
import dataclasses
import functools
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from eegjax.console import show
from eegjax.data.cache import atomic_path, cache_root, digest
from eegjax.hosts import cpu_devices

SWITCH = "EEGJAX_KERNELS"

_FOLDER = Path(__file__).parent
_FLAGS = ("-std=c++17", "-O2", "-ffp-contract=fast", "-shared", "-fPIC")
_FOR_THIS_PROCESSOR = ("-march=native", "-mcpu=native")  # The second is Clang's on ARM.
_SECONDS_TO_COMPILE = 120
_TOLERANCE = 1e-4  # Of an array's largest value.


class KernelError(Exception):
    """A kernel cannot be used. The message says why."""


@dataclasses.dataclass(frozen=True)
class Library:
    """A compiled kernel.

    Attributes:
        prefix: Of the names by which XLA knows its handlers.
        lanes: The floats in one of its vectors.
    """

    prefix: str
    lanes: int

    def call(self, handler: str, *arguments: Any, results: Sequence[Any]) -> Sequence[jax.Array]:
        """Returns the handler's results, each of which is given as a shape of floats or as a `ShapeDtypeStruct`."""
        shapes = [jax.ShapeDtypeStruct(shape, np.float32) if isinstance(shape, tuple) else shape for shape in results]
        return jax.ffi.ffi_call(self.prefix + handler, shapes, vmap_method="sequential")(*arguments)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """The C++ file `NAME_kernel.cc`.

    Attributes:
        sample: Returns values and gradients for a small input: by the library, and by the JAX form.
        least_fill: If its vectors hold examples, the share of them that a batch must fill for it to be the faster form.
    """

    name: str
    sample: Callable[[Library], tuple[Any, Any]]
    least_fill: float = 0

    def library(self) -> Library | None:
        """Returns the compiled kernel, or None if the JAX form has to serve."""
        if os.environ.get(SWITCH, "").lower() in ("0", "off", "false", "no"):
            return None
        return _library_or_explanation(self, os.environ.get("CXX", ""))

    def suits(self, batch: int) -> bool:
        """Returns whether it can be had, and is worth using for batches of this size on one device."""
        library = self.library()
        return library is not None and batch >= self.least_fill * (batch + -batch % library.lanes)

    def load(self, compiler: Sequence[str], folder: Path) -> Library:
        """Returns the build by this command. A library enters the folder only once it has agreed with the JAX form."""
        command, processor = _command(compiler)
        source = _FOLDER / f"{self.name}_kernel.cc"
        text = (_FOLDER / "kernel.h").read_text("utf-8") + source.read_text("utf-8")
        path = folder / f"{digest(text, command, _FLAGS, processor, jaxlib.__version__)}.so"
        register = functools.partial(_register, f"eegjax_{path.stem}_", re.findall(r"^HANDLER\((\w+)\)", text, re.M))
        if _is_whole(path) and (library := register(path)):
            return library
        with atomic_path(path) as draft:
            _run(*command, *_FLAGS, f"-I{jax.ffi.include_dir()}", str(source), "-o", str(draft))
            if not (library := register(draft)):
                raise KernelError("its library cannot be loaded")
            with ThreadPoolExecutor(1) as pool:  # A thread of its own is outside any transformation of JAX's.
                if not pool.submit(self._agrees, library).result():
                    raise KernelError("it differs from the JAX form")
            with atomic_path(path.with_suffix(".txt")) as record:
                record.write_bytes(_checksum(draft))
        return library

    def _agrees(self, library: Library) -> bool:
        quickly = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
        with jax.default_device(cpu_devices()[0]):
            found, expected = jax.device_get(jax.jit(lambda: self.sample(library), compiler_options=quickly)())
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
        return all(np.abs(got - wanted).max() <= _TOLERANCE * np.abs(wanted).max() for got, wanted in pairs)


def accepts(arrays: Sequence[jax.Array]) -> bool:
    """Returns whether a kernel can take these inputs and weights: float32, not empty, and few enough for int32."""
    return all(array.dtype == np.float32 and 0 < array.size <= np.iinfo(np.int32).max for array in arrays)


_loaded: dict[str, Library] = {}
_loading = threading.Lock()


def _register(prefix: str, handlers: Sequence[str], path: Path) -> Library | None:
    with _loading:
        if prefix not in _loaded:  # XLA refuses a second handler of the same name.
            try:
                code = ctypes.cdll.LoadLibrary(str(path))
            except OSError:
                return None
            for name in handlers:
                jax.ffi.register_ffi_target(prefix + name, jax.ffi.pycapsule(code[f"handle_{name}"]), platform="cpu")
            _loaded[prefix] = Library(prefix, ctypes.c_int.in_dll(code, "lanes").value)
        return _loaded[prefix]


@functools.cache
def _library_or_explanation(kernel: Kernel, chosen: str) -> Library | None:
    try:
        compiler = shlex.split(chosen) or [name for name in ("c++", "g++", "clang++") if shutil.which(name)][:1]
        if not compiler:
            raise KernelError("no C++ compiler was found")
        return kernel.load(compiler, cache_root() / "eegjax_kernels")
    except Exception as error:  # Whatever went wrong, the JAX form gives the same result.
        reason = (str(error) or type(error).__name__).splitlines()[0][:200]
        show(f"The {kernel.name} kernel is not used, so training is slower: {reason}. {SWITCH}=0 skips this attempt.")
        return None


def _is_whole(path: Path) -> bool:
    """Loading a library that is cut short would kill the process, so its checksum lies beside it."""
    try:
        return path.with_suffix(".txt").read_bytes() == _checksum(path)
    except OSError:
        return False


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _command(compiler: Sequence[str]) -> tuple[list[str], list[str]]:
    """Returns the command for this processor, and the macros that name its instructions and the compiler."""
    for flag in _FOR_THIS_PROCESSOR:
        command = [compiler[0], flag, *compiler[1:]]  # The user's own flags come later, and so win.
        try:
            return command, sorted(_run(*command, "-dM", "-E", "-x", "c++", os.devnull).splitlines())
        except KernelError as error:
            failure = error
    raise failure


def _run(*command: str) -> str:
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=_SECONDS_TO_COMPILE, stdin=subprocess.DEVNULL
    )
    if done.returncode:
        lines = [line for line in done.stderr.splitlines() if "error" in line.lower()] or done.stderr.splitlines()
        raise KernelError(f"{command[0]} failed{f' ({lines[0].strip()})' if lines else ''}")
    return done.stdout
