"""Which members go on which devices, and moving their arrays there and back."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils

from eegjax.compiling import model_options
from eegjax.hosts import on_leader

T = TypeVar("T")

DEVICE_AXIS = "device"
PARALLEL = ("shard_map", "pmap")

WIDEST = 16  # The TPU compiler's estimate for each member is lowest about here; see docs/accelerators.md.
_DEVICE_SHARE, _HOST_SHARE = 0.8, 0.5
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclasses.dataclass(frozen=True)
class Layout:
    """Either `width` members on each device, or each member on `splits` devices.

    The members that are on the devices at once are a wave. Their arrays have a leading axis of members, device by
    device. A split member is repeated on each of its devices.

    Attributes:
        streamed: Whether the signal stays on the host, which sends the windows of a few steps at a time.
        stepwise: Whether each call on the devices is one step, instead of a loop over steps.
        blocked: Whether the signal lies in blocks, as `Signal` explains.
    """

    devices: tuple[jax.Device, ...]
    width: int
    splits: int = 1
    parallel: str = "shard_map"
    streamed: bool = False
    stepwise: bool = False
    blocked: bool = False

    @property
    def size(self) -> int:
        """The number of members in a wave."""
        return len(self.devices) // self.splits * self.width

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @functools.cached_property
    def sharding(self) -> jax.NamedSharding:
        # `jax.make_mesh` would give explicit axes, with which convolutions under `vmap` fail.
        return jax.NamedSharding(jax.sharding.Mesh(np.array(self.devices), (DEVICE_AXIS,)), jax.P(DEVICE_AXIS))

    def split(self, members: Sequence[T]) -> list[Sequence[T]]:
        """Returns the members in waves that fill the devices."""
        return [members[first : first + self.size] for first in range(0, len(members), self.size)]

    def local_slots(self) -> dict[jax.Device, slice]:
        """Returns the members of a wave that each of this host's devices trains."""
        return {
            device: slice(index // self.splits * self.width, (index // self.splits + 1) * self.width)
            for index, device in enumerate(self.devices)
            # Not by `jax.process_index()`: on a TPU pod, the CPU back end may number the hosts in another order.
            if device in self.sharding.addressable_devices
        }

    def pace(self, previous: T) -> T:
        """Returns the previous call's result. When streaming it waits for that, or the whole corpus would be queued."""
        return jax.block_until_ready(previous) if self.streamed else previous

    def stack(self, per_member: Sequence[Any]) -> Any:
        """Returns one tree on the devices from one tree for each member. The last one pads a short wave."""

        def place(*leaves: np.ndarray) -> jax.Array:
            whole = np.stack([*leaves, *leaves[-1:] * (self.size - len(leaves))]).repeat(self.splits, axis=0)
            return jax.make_array_from_callback(whole.shape, self.sharding, whole.__getitem__)

        return jax.tree.map(place, *per_member)

    def join(self, per_device: Mapping[jax.Device, np.ndarray]) -> jax.Array:
        """Returns a shared argument from one array for each of this host's devices."""
        shards = [jax.device_put(array, device) for device, array in per_device.items()]
        shape = (len(self.devices) * len(shards[0]), *shards[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, self.sharding, shards)

    def fetch(self, tree: T) -> T:
        """Returns a tree from the devices as NumPy arrays with a leading axis of members, on every host."""
        if not self.sharding.is_fully_addressable:
            tree = multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(lambda array: array[:: self.splits], jax.device_get(tree))

    def unstack(self, tree: T, members: int) -> list[T]:
        """Returns one tree for each of the first members: the inverse of `stack`."""
        fetched = self.fetch(tree)
        return [jax.tree.map(operator.itemgetter(slot), fetched) for slot in range(members)]


@dataclasses.dataclass(frozen=True)
class Placement:
    """How the user wants the work spread. What is None is chosen from the devices, which by default are all."""

    width: int | None = None
    memory_gb: float | None = None
    parallel: str = "shard_map"
    devices: Sequence[jax.Device] | None = None

    def layout(self, members: int, batch_size: int = 1) -> Layout:
        """Returns the layout of a cohort if memory were no limit.

        Args:
            batch_size: Devices that would be idle share a member's batch, in equal parts. With 1 they stay idle.
        """
        devices = tuple(self.devices or jax.devices())
        # Every host has to take part in every computation, so with several hosts no device is left out.
        leave_out = len({device.process_index for device in devices}) == 1
        splits = max(
            count
            for count in range(1, max(len(devices) // members, 1) + 1)
            if batch_size % count == 0 and (leave_out or len(devices) % count == 0)
        )
        devices = devices[: members * splits] if leave_out else devices
        per_device = -(-members * splits // len(devices))
        # One member already fills a core's cache, while an accelerator needs many to be busy.
        waves = -(-per_device // (self.width or (1 if devices[0].platform == "cpu" else WIDEST)))
        width = -(-per_device // waves)  # Equal waves need the least padding.
        return Layout(devices, width, splits, self.parallel, blocked=devices[0].platform != "cpu")

    def budget(self) -> int:
        """Returns the bytes to plan with. They follow total and not free memory, so that runs repeat."""
        if self.memory_gb is not None:
            return round(self.memory_gb * 1e9)
        return on_leader(_default_budget)


def lift(function: Callable[..., Any], layout: Layout, *, shared: int = 0, light: bool = False) -> Callable[..., Any]:
    """Returns a function of one member as a compiled function of all: `vmap` on a device, `shard_map` over devices.

    Args:
        shared: The number of leading arguments that the members on a device share.
        light: As in `model_options`.
    """

    def on_device(*arguments: Any) -> Any:
        of_member = functools.partial(function, *arguments[:shared])
        if layout.width > 1:
            return jax.vmap(of_member)(*arguments[shared:])
        # A `vmap` over one member would still turn plain products into slower batched ones.
        result = of_member(*jax.tree.map(lambda array: array[0], arguments[shared:]))
        return jax.tree.map(lambda array: array[None], result)

    def through_pmap(*arguments: Any) -> Any:
        per_device = jax.tree.map(lambda array: array.reshape(len(layout.devices), -1, *array.shape[1:]), arguments)
        result = jax.pmap(on_device, DEVICE_AXIS, devices=layout.devices)(*per_device)
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), result)

    mesh, spec = layout.sharding.mesh, layout.sharding.spec
    through_shard_map = jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    on_devices = through_pmap if layout.parallel == "pmap" else through_shard_map
    device = next(iter(layout.sharding.addressable_devices), layout.devices[0])
    options = model_options(device, devices=len(layout.devices), light=light)
    return jax.jit(on_devices, out_shardings=layout.sharding, compiler_options=options)


def _default_budget() -> int:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit * _DEVICE_SHARE)
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limits) * _HOST_SHARE)
