"""One member's batch, split over several devices so that the step still computes what one device would."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eegjax.methods.devices import DEVICE_AXIS
from eegjax.models.layers import BatchNorm, Dropout, Moments

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Sharing:
    """Of `devices` devices, each run of `splits` neighbours trains one member. With one split, nothing changes."""

    splits: int = 1
    devices: int = 1

    def part(self, batch: Array) -> Array:
        """Returns this device's examples."""
        if self.splits == 1:
            return batch
        size = len(batch) // self.splits
        return jax.lax.dynamic_slice_in_dim(batch, self._place() * size, size)

    def total(self, tree: T) -> T:
        """Returns the sum over the member's devices."""
        if self.splits == 1:
            return tree
        groups = [list(range(first, first + self.splits)) for first in range(0, self.devices, self.splits)]
        return jax.lax.psum(tree, DEVICE_AXIS, axis_index_groups=groups)

    def whole(self, examples: Array) -> Array:
        """Returns the examples of all the member's devices: the inverse of `part`."""
        if self.splits == 1:
            return examples
        placed = jnp.zeros((self.splits, *examples.shape), examples.dtype).at[self._place()].set(examples)
        return self.total(placed).reshape(-1, *examples.shape[1:])

    def whole_batch_layers(self, valid: Bool[Array, " batch"]) -> contextlib.AbstractContextManager[None]:
        """Within this context, batch norms use the whole batch's moments, and dropout its part of the whole mask."""

        def intercept(method: Callable[..., Any], args: tuple, kwargs: dict[str, Any], context: Any) -> Any:
            if isinstance(context.module, BatchNorm) and context.method_name == "affine" and args[0] is not None:
                return method(self._merge(args[0], valid))
            if isinstance(context.module, Dropout) and context.method_name == "random_words":
                return self.part(method(args[0] * self.splits, args[1]))
            if isinstance(context.module, nn.Dropout) and context.method_name == "__call__":
                x, *others = args
                return x * self.part(method(jnp.ones((len(x) * self.splits, *x.shape[1:])), *others, **kwargs))
            return method(*args, **kwargs)

        return contextlib.nullcontext() if self.splits == 1 else nn.intercept_methods(intercept)

    def _merge(self, local: Moments, valid: Array) -> Moments:
        size = local.size * valid.any()  # A part that is all padding claims one example, so that it can divide.
        count, summed = self.total((size, size * local.mean))
        mean = summed / count
        return Moments(mean, self.total(size * (local.var + jnp.square(local.mean - mean))) / count, count)

    def _place(self) -> Array:
        return jax.lax.axis_index(DEVICE_AXIS) % self.splits
