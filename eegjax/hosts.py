"""Coordinates the hosts of a distributed job. All run the same program, but only the first uses the work directory."""

import pickle
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from eegjax.errors import UserError

T = TypeVar("T")


def is_leader() -> bool:
    """Returns whether this is the first or only host."""
    return jax.process_index() == 0


def cpu_devices() -> list[jax.Device]:
    """Returns this host's CPU devices, or raises a `UserError` if JAX was started without them."""
    jax.devices()  # An accelerator that fails to start is another error.
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError as error:
        platforms = jax.config.values["jax_platforms"]
        raise UserError(
            f"Linear models are solved on the CPU, which JAX_PLATFORMS={platforms} leaves out. "
            f"Set JAX_PLATFORMS={platforms},cpu and start Python again."
        ) from error


def on_leader(function: Callable[[], T]) -> T:
    """Calls the function on the first host, and returns its result or raises its `UserError` on every host."""
    if jax.process_count() == 1:
        return function()
    message = b""
    if is_leader():
        try:
            message = pickle.dumps(function())
        except UserError as error:
            message = pickle.dumps(error)
    # Sizes are powers of two, because each new size is compiled.
    size = 2 ** int(multihost_utils.broadcast_one_to_all(np.int32(max(len(message).bit_length(), 10))))
    words = multihost_utils.broadcast_one_to_all(np.frombuffer(message.ljust(size, b"\0"), np.uint32))
    result = pickle.loads(np.asarray(words).tobytes())
    if isinstance(result, UserError):
        raise result
    return result


def require_agreement(fingerprint: object) -> None:
    """Raises a `UserError` on every host unless all give the same value."""
    agrees = on_leader(lambda: fingerprint) == fingerprint
    if jax.process_count() > 1 and not (votes := multihost_utils.process_allgather(np.bool_(agrees))).all():
        others = ", ".join(map(str, np.flatnonzero(~votes)))
        raise UserError(f"Host {others} has another config or other data than host 0. Give every host the same.")
