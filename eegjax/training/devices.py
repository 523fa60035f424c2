"""Lifting a function of one member over the members on a device, and over devices."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_AXIS = "member"
_ACCELERATOR_WIDTH = 32
# YNNPACK spreads each reduction over cores that the other devices already occupy, which can double a step's time.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@dataclasses.dataclass(frozen=True)
class Layout:
    """`width` members on each of the devices. Arrays have a leading axis of `size` members, device by device."""

    devices: tuple[jax.Device, ...]
    width: int

    @property
    def size(self) -> int:
        return len(self.devices) * self.width

    @property
    def _sharding(self) -> jax.NamedSharding:
        # `jax.make_mesh` would give explicit axes, with which convolutions under `vmap` fail.
        return jax.NamedSharding(jax.sharding.Mesh(np.array(self.devices), (_AXIS,)), jax.P(_AXIS))

    def split(self, members: Sequence[T]) -> list[Sequence[T]]:
        """Returns the members in groups that fill the devices."""
        return [members[first : first + self.size] for first in range(0, len(members), self.size)]

    def lift(self, function: Callable[..., Any], *, shared: int = 0) -> Callable[..., Any]:
        """Returns the compiled function of all members. The members on a device share the first `shared` arguments."""

        def on_device(*arguments: Any) -> Any:
            of_member = functools.partial(function, *arguments[:shared])
            if self.width > 1:
                return jax.vmap(of_member)(*arguments[shared:])
            # A `vmap` over one member would still turn plain products into slower batched ones.
            result = of_member(*jax.tree.map(lambda array: array[0], arguments[shared:]))
            return jax.tree.map(lambda array: array[None], result)

        mesh, spec = self._sharding.mesh, self._sharding.spec
        spread = jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        return jax.jit(spread, compiler_options=_CPU_OPTIONS if self.devices[0].platform == "cpu" else None)

    def stack(self, per_member: Sequence[Any]) -> Any:
        """Returns one tree on the devices from one tree for each member."""
        return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *per_member), self._sharding)

    def join(self, per_device: Sequence[np.ndarray]) -> jax.Array:
        """Returns a shared argument from one array for each device."""
        shards = [jax.device_put(array, device) for array, device in zip(per_device, self.devices, strict=True)]
        shape = (len(shards) * len(shards[0]), *shards[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, self._sharding, shards)


def choose_layout(members: int, *, width: int | None = None, devices: Sequence[jax.Device] | None = None) -> Layout:
    """Returns the layout for a cohort, on all local devices unless told otherwise."""
    devices = tuple(jax.local_devices() if devices is None else devices)[:members]
    if width is None:
        # One member already fills a core's cache, while an accelerator needs many to be busy.
        width = 1 if devices[0].platform == "cpu" else _ACCELERATOR_WIDTH
    return Layout(devices, min(width, -(-members // len(devices))))
