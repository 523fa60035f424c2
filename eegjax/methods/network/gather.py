"""The signal as a device holds it, and gathering windows from it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eegjax.models.base import EEG

BLOCK = 128  # The width of a TPU's vectors.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Signal:
    """Trials end to end on a device. Its members share them, so that no fold copies the signal.

    A CPU copies a slice of `(time, channel)` at once. An accelerator would take such slices one by one in a loop, but
    it gathers whole rows together. So there the signal is cut into rows of `(channel, BLOCK)`.

    Attributes:
        aligned: Whether every window begins with a block.
    """

    samples: Float[Array, "time channel"] | Float[Array, "block channel time"]
    window_length: int = dataclasses.field(metadata={"static": True})
    aligned: bool = dataclasses.field(default=False, metadata={"static": True})

    def windows(self, starts: Int[Array, " batch"]) -> EEG:
        """Returns the windows that begin at these samples."""
        length = self.window_length
        if self.samples.ndim == 2:
            take = functools.partial(jax.lax.dynamic_slice_in_dim, self.samples, slice_size=length)
            return jax.vmap(take)(starts).swapaxes(1, 2)
        count = -(-(length if self.aligned else length + BLOCK - 1) // BLOCK)
        blocks = [self.samples.at[starts // BLOCK + block].get(mode="clip") for block in range(count)]
        x = jnp.concatenate(blocks, axis=2)
        # Each window then moves left by its own offset, one binary digit at a time.
        for digit in () if self.aligned else 2 ** np.arange(BLOCK.bit_length() - 1)[::-1]:
            kept = length + digit - 1
            x = jnp.where((starts & digit > 0)[:, None, None], x[..., digit : digit + kept], x[..., :kept])
        return x[..., :length]


def in_blocks(signal: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, "block channel time"]:
    """Returns a signal of whole blocks as an accelerator holds it."""
    return np.ascontiguousarray(signal.reshape(-1, BLOCK, signal.shape[1]).swapaxes(1, 2))
