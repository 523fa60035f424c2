"""Compiles the CPU kernels on first use. Each is optional: without it, its layers run in the JAX form."""

import contextlib
import ctypes
import dataclasses
import errno
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import stat
import subprocess
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from eegjax.compiling import model_options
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
        prefix: The prefix of its handlers' names in XLA.
        lanes: The number of floats in a SIMD vector.
    """

    prefix: str
    lanes: int

    def call(self, handler: str, *arguments: Any, results: Sequence[Any]) -> Sequence[jax.Array]:
        """Calls a handler. `results` holds each output's `ShapeDtypeStruct`, or only its shape if it is float32."""
        shapes = [jax.ShapeDtypeStruct(shape, np.float32) if isinstance(shape, tuple) else shape for shape in results]
        return jax.ffi.ffi_call(self.prefix + handler, shapes, vmap_method="sequential")(*arguments)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """The C++ file `NAME_kernel.cc`.

    Attributes:
        sample: Returns values and gradients for a small input: by the library, and by the JAX form.
        least_fill: The share of the SIMD lanes that a batch must fill for the kernel to be faster than the JAX form.
    """

    name: str
    sample: Callable[[Library], tuple[Any, Any]]
    least_fill: float = 0

    def library(self) -> Library | None:
        """Returns the compiled kernel, or None if it is switched off or unavailable."""
        if platform.system() == "Windows" or is_switched_off(SWITCH):
            return None
        return _library_or_explanation(self, os.environ.get("CXX", ""))

    def suits(self, batch: int) -> bool:
        """Returns whether the kernel is available, and faster than the JAX form at this batch size per device."""
        library = self.library()
        return library is not None and batch >= self.least_fill * (batch + -batch % library.lanes)

    def load(self, compiler: Sequence[str], folder: Path) -> Library:
        """Returns the library from the cache folder, or compiles it and caches it if it agrees with the JAX form."""
        folder = _checked_folder(folder)
        command, processor = _command(compiler)
        source = _FOLDER / f"{self.name}_kernel.cc"
        text = (_FOLDER / "kernel.h").read_text("utf-8") + source.read_text("utf-8")
        path = folder / f"{digest(text, command, _FLAGS, processor, jaxlib.__version__)}.so"
        register = functools.partial(_register, f"eegjax_{path.stem}_", re.findall(r"^HANDLER\((\w+)\)", text, re.M))
        if _is_intact(path):
            with contextlib.suppress(KernelError):  # A new build may load.
                return register(path)
        if not os.access(folder, os.W_OK):
            raise _read_only(folder)
        with atomic_path(path) as draft:
            _run(*command, *_FLAGS, f"-I{jax.ffi.include_dir()}", str(source), "-o", str(draft))
            library = register(draft)
            with ThreadPoolExecutor(1) as pool:  # A new thread is outside the caller's JAX transformations.
                if not pool.submit(self._agrees, library).result():
                    raise KernelError("it differs from the JAX form")
            with atomic_path(path.with_suffix(".txt")) as record:
                record.write_bytes(_checksum(draft))
        return library

    def _agrees(self, library: Library) -> bool:
        with jax.default_device(device := cpu_devices()[0]):
            quickly = model_options(device, light=True)
            found, expected = jax.device_get(jax.jit(lambda: self.sample(library), compiler_options=quickly)())
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
        return all(np.abs(got - wanted).max() <= _TOLERANCE * np.abs(wanted).max() for got, wanted in pairs)


def is_switched_off(variable: str) -> bool:
    """Returns whether the user has turned something off with this environment variable."""
    return os.environ.get(variable, "").lower() in ("0", "off", "false", "no")


_loaded: dict[str, Library] = {}
_loading = threading.Lock()


def _register(prefix: str, handlers: Sequence[str], path: Path) -> Library:
    with _loading:
        if prefix not in _loaded:  # XLA refuses a second handler of the same name.
            try:
                code = ctypes.cdll.LoadLibrary(str(path))
            except OSError as error:
                raise KernelError(f"its library cannot be loaded ({_first_line(error)})") from error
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
        reason = str(error) if isinstance(error, KernelError) else _first_line(error)
        show(f"The {kernel.name} kernel is not used, so training is slower: {reason}. {SWITCH}=0 skips this attempt.")
        return None


def _first_line(problem: Exception | str) -> str:
    return (str(problem).strip() or type(problem).__name__).splitlines()[0][:200]


def _checked_folder(folder: Path) -> Path:
    """Creates the cache folder if need be, and returns its real path if code can safely be loaded from it."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        if error.errno in (errno.EROFS, errno.EACCES):
            raise _read_only(folder) from error
        raise
    folder = folder.resolve()
    if folder.stat().st_uid != os.geteuid():
        raise KernelError(f"the cache {folder} belongs to another user. Set TFDS_DATA_DIR to a folder of your own")
    if not _is_private(folder):
        raise KernelError(
            f"other users can write to the cache {folder}. Delete it, and the next run makes a private one"
        )
    if os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):  # Only Linux reports it.
        raise KernelError(f"the cache {folder} is mounted noexec. Set TFDS_DATA_DIR to a folder on another file system")
    return folder


def _read_only(folder: Path) -> KernelError:
    return KernelError(f"the cache {folder} is read-only. Set TFDS_DATA_DIR to a folder that you can write to")


def _is_private(path: Path) -> bool:
    """Returns whether the path belongs to the user, and nobody else can write to it."""
    status = path.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_intact(path: Path) -> bool:
    """Returns whether a cached library is private and matches its checksum. A truncated one would crash the process."""
    try:
        return _is_private(path) and path.with_suffix(".txt").read_bytes() == _checksum(path)
    except OSError:
        return False


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _command(compiler: Sequence[str]) -> tuple[list[str], list[str]]:
    """Returns the command that compiles for this processor, and the predefined macros, which identify both."""
    for flag in _FOR_THIS_PROCESSOR:
        command = [compiler[0], flag, *compiler[1:]]  # The user's own flags come later, and so win.
        try:
            return command, sorted(_run(*command, "-dM", "-E", "-x", "c++", os.devnull).splitlines())
        except KernelError as error:
            failure = error
    raise failure


def _run(*command: str) -> str:
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=_SECONDS_TO_COMPILE,
        stdin=subprocess.DEVNULL,
        umask=0o077,  # Nobody else may write to the library, whatever the user's umask.
    )
    if done.returncode:
        lines = [line for line in done.stderr.splitlines() if "error" in line.lower()] or done.stderr.splitlines()
        raise KernelError(f"{command[0]} failed{f' ({_first_line(lines[0])})' if lines else ''}")
    return done.stdout
