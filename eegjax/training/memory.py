"""Fitting a cohort into the memory of its devices."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil

from eegjax.models import calling
from eegjax.models.registry import variable_shapes
from eegjax.training.devices import Layout
from eegjax.training.feed import STREAMED_STEPS, rows_needed, signal_capacity
from eegjax.training.member import Member
from eegjax.training.program import Task

_DEVICE_SHARE, _HOST_SHARE = 0.8, 0.5
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The weights, the best weights and Adam's two moments, before and after a step, and a gradient.
_COPIES_OF_WEIGHTS = 9
_FLOAT = np.float32().itemsize


class Footprint(NamedTuple):
    """Estimated bytes on each accelerator, or on a host's CPU devices together."""

    signal: int
    members: int


def default_budget(device: jax.Device) -> int:
    """Returns the bytes that a cohort may plan with. It follows total and not free memory, so that runs repeat."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return int(limit * _DEVICE_SHARE)
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limits) * _HOST_SHARE)


def fit_into(budget: int, layout: Layout, task: Task, members: Sequence[Member]) -> Layout:
    """Returns the widest layout up to this one that fits, streamed only if one member's trials do not."""
    if layout.width == 1 and not layout.streamed and _signal_bytes(layout, task, members) < budget / 4:
        return layout  # Nothing narrower would help, so the model need not be traced.
    per_member = _member_bytes(task)
    for streamed in (layout.streamed, True):
        for halvings in range(layout.width.bit_length()):
            narrower = dataclasses.replace(layout, width=layout.width >> halvings, streamed=streamed)
            if sum(_footprint(narrower, task, members, per_member)) <= budget:
                return narrower
    return narrower


def next_narrower(layout: Layout) -> Layout | None:
    """Returns what to try when memory has run out, or None if nothing is left."""
    if layout.width > 1:
        return dataclasses.replace(layout, width=layout.width // 2)
    return None if layout.streamed else dataclasses.replace(layout, streamed=True)


def is_out_of_memory(error: Exception) -> bool:
    """Returns whether NumPy or a device failed to allocate."""
    from_device = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return (
        isinstance(error, MemoryError)
        or (from_device and "out of memory" in str(error).lower())
        or (isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error))
    )


def footprint(layout: Layout, task: Task, members: Sequence[Member]) -> Footprint:
    """Returns the estimate from which the layout is chosen."""
    return _footprint(layout, task, members, _member_bytes(task))


def _footprint(layout: Layout, task: Task, members: Sequence[Member], per_member: int) -> Footprint:
    neighbours = len(layout.local_slots()) if layout.on_cpu else 1
    return Footprint(_signal_bytes(layout, task, members), per_member * layout.width * neighbours)


def _signal_bytes(layout: Layout, task: Task, members: Sequence[Member]) -> int:
    copies = len(layout.local_slots()) if layout.on_cpu else 1
    if layout.streamed:  # One chunk is in use while the next arrives.
        samples = 2 * layout.width * STREAMED_STEPS * task.settings.batch_size * task.windowing.length
    else:
        samples = signal_capacity(task.trials, members, layout.width)
        if samples > np.iinfo(np.int32).max:
            return np.iinfo(np.int64).max  # Windows are indexed in 32 bits.
        # CPU devices that need the same trials share them.
        kinds = (len({rows_needed([member]).tobytes() for member in group}) for group in layout.split(members))
        copies = min(copies, max(kinds))
    return copies * samples * len(task.trials.ch_names) * _FLOAT


def _member_bytes(task: Task) -> int:
    """Returns a generous estimate: everything that the backward pass could keep, before the compiler trims it."""
    shape = (len(task.trials.ch_names), task.windowing.length)

    def kept(variables: calling.Variables, x: jax.Array) -> Any:
        def logits(params: calling.Variables) -> jax.Array:
            valid = jnp.ones(len(x), bool)
            return calling.forward(task.model, {**variables, "params": params}, x, valid, jax.random.key(0))[0]

        return x, jax.vjp(logits, variables["params"])[1]

    variables = variable_shapes(task.model, shape)
    residuals = jax.eval_shape(kept, variables, jax.ShapeDtypeStruct((task.settings.batch_size, *shape), jnp.float32))
    return _bytes(residuals) + _COPIES_OF_WEIGHTS * _bytes(variables)


def _bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
