"""Lifting a function of one member over the members on a device, and over devices."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from eegjax.training.sharing import DEVICE_AXIS, Sharing

T = TypeVar("T")

PARALLEL = ("shard_map", "pmap")

_WIDEST = 128
_CPU_OPTIONS = {
    # YNNPACK's products are the faster ones, but it spreads each reduction over cores that other devices occupy.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_backend_optimization_level": 1,  # Higher levels compile for longer and run no faster.
    # With this pass XLA drops the fast layers' barriers, and then computes some arrays once for each of their readers.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# These compile three times as fast, to slower code.
_QUICK_CPU_OPTIONS = _CPU_OPTIONS | {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def compiler_options(platform: str, *, light: bool = False) -> dict[str, Any] | None:
    """Returns what `jax.jit` should tell XLA. A `light` function does so little that compiling is its main cost."""
    if platform != "cpu":
        return None
    return _QUICK_CPU_OPTIONS if light else _CPU_OPTIONS


@dataclasses.dataclass(frozen=True)
class Layout:
    """Either `width` members on each device, or each member on `splits` devices.

    Arrays on the devices have a leading axis of members, device by device. A split member is repeated on each of its
    devices.

    Attributes:
        streamed: Whether the signal stays on the host, which sends the windows of a few steps at a time.
    """

    devices: tuple[jax.Device, ...]
    width: int
    splits: int = 1
    parallel: str = "shard_map"
    streamed: bool = False

    @property
    def size(self) -> int:
        """The number of members in a group."""
        return len(self.devices) // self.splits * self.width

    @property
    def sharing(self) -> Sharing:
        return Sharing(self.splits, len(self.devices))

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @functools.cached_property
    def _sharding(self) -> jax.NamedSharding:
        # `jax.make_mesh` would give explicit axes, with which convolutions under `vmap` fail.
        return jax.NamedSharding(jax.sharding.Mesh(np.array(self.devices), (DEVICE_AXIS,)), jax.P(DEVICE_AXIS))

    def split(self, members: Sequence[T]) -> list[Sequence[T]]:
        """Returns the members in groups that fill the devices."""
        return [members[first : first + self.size] for first in range(0, len(members), self.size)]

    def local_slots(self) -> dict[jax.Device, slice]:
        """Returns the members of a group that each of this host's devices trains."""
        return {
            device: slice(index // self.splits * self.width, (index // self.splits + 1) * self.width)
            for index, device in enumerate(self.devices)
            if device.process_index == jax.process_index()
        }

    def lift(self, function: Callable[..., Any], *, shared: int = 0, light: bool = False) -> Callable[..., Any]:
        """Returns the compiled function of all members.

        Args:
            shared: The number of leading arguments that the members on a device share.
            light: As in `compiler_options`.
        """

        def on_device(*arguments: Any) -> Any:
            of_member = functools.partial(function, *arguments[:shared])
            if self.width > 1:
                return jax.vmap(of_member)(*arguments[shared:])
            # A `vmap` over one member would still turn plain products into slower batched ones.
            result = of_member(*jax.tree.map(lambda array: array[0], arguments[shared:]))
            return jax.tree.map(lambda array: array[None], result)

        def through_pmap(*arguments: Any) -> Any:
            per_device = jax.tree.map(lambda array: array.reshape(len(self.devices), -1, *array.shape[1:]), arguments)
            result = jax.pmap(on_device, DEVICE_AXIS, devices=self.devices)(*per_device)
            return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), result)

        mesh, spec = self._sharding.mesh, self._sharding.spec
        through_shard_map = jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        return jax.jit(
            through_pmap if self.parallel == "pmap" else through_shard_map,
            out_shardings=self._sharding,
            compiler_options=compiler_options(self.devices[0].platform, light=light),
        )

    def stack(self, per_member: Sequence[Any]) -> Any:
        """Returns one tree on the devices from one tree for each member. Spare places repeat the last."""

        def place(*leaves: np.ndarray) -> jax.Array:
            whole = np.stack([*leaves, *leaves[-1:] * (self.size - len(leaves))]).repeat(self.splits, axis=0)
            return jax.make_array_from_callback(whole.shape, self._sharding, whole.__getitem__)

        return jax.tree.map(place, *per_member)

    def join(self, per_device: Mapping[jax.Device, np.ndarray]) -> jax.Array:
        """Returns a shared argument from one array for each of this host's devices."""
        shards = [jax.device_put(array, device) for device, array in per_device.items()]
        shape = (len(self.devices) * len(shards[0]), *shards[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, self._sharding, shards)

    def fetch(self, tree: T) -> T:
        """Returns a tree from the devices as NumPy arrays with a leading axis of members, on every host."""
        if not self._sharding.is_fully_addressable:
            tree = multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(lambda array: array[:: self.splits], jax.device_get(tree))


def choose_layout(
    members: int,
    *,
    width: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    batch_size: int = 1,
    parallel: str = "shard_map",
) -> Layout:
    """Returns the layout for a cohort if memory were no limit, on all devices unless told otherwise.

    Args:
        batch_size: Devices that would be idle share a member's batch, in equal parts. With 1 they stay idle.
    """
    devices = tuple(jax.devices() if devices is None else devices)
    # Every host has to take part in every computation, so with several hosts no device is left out.
    leave_out = len({device.process_index for device in devices}) == 1
    splits = max(
        count
        for count in range(1, max(len(devices) // members, 1) + 1)
        if batch_size % count == 0 and (leave_out or len(devices) % count == 0)
    )
    devices = devices[: members * splits] if leave_out else devices
    per_device = -(-members * splits // len(devices))
    if width is None:
        # One member already fills a core's cache, while an accelerator needs many to be busy.
        width = 1 if devices[0].platform == "cpu" else _WIDEST
    groups = -(-per_device // width)
    return Layout(devices, -(-per_device // groups), splits, parallel)  # Equal groups leave the fewest places spare.
