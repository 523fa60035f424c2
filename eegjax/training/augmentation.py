"""Random changes to a batch of scaled training windows, on the device."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eegjax.models.base import EEG

Targets = Float[Array, "batch class"]


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """Each is off at 0.

    Attributes:
        shift: The most samples by which a window is rotated in time, either way.
        channel_dropout: The chance that a window's channel is set to its training mean.
        noise: The SD of added Gaussian noise, in SDs of the channel.
        mixup: Both parameters of the beta distribution from which the share of a second window is drawn.
    """

    shift: int = 0
    channel_dropout: float = 0.0
    noise: float = 0.0
    mixup: float = 0.0

    def __bool__(self) -> bool:
        return any(dataclasses.astuple(self))

    def apply(self, key: Array, x: EEG, targets: Targets, count: Int[Array, ""]) -> tuple[EEG, Targets]:
        """Returns the changed batch, of which the first `count` examples are real."""
        keys, batch = jax.random.split(key, 4), len(x)
        if self.shift:
            shifts = jax.random.randint(keys[0], (batch,), -self.shift, self.shift + 1)
            x = jax.vmap(lambda window, shift: jnp.roll(window, shift, axis=1))(x, shifts)
        if self.channel_dropout:
            x *= jax.random.bernoulli(keys[1], 1 - self.channel_dropout, (*x.shape[:2], 1))
        if self.noise:
            x += self.noise * jax.random.normal(keys[2], x.shape)
        if self.mixup:
            # The batch is shuffled, so the next real example is a random one.
            partners = (jnp.arange(batch) + 1) % jnp.maximum(count, 1)
            shares = jax.random.beta(keys[3], self.mixup, self.mixup, (batch, 1))
            x, targets = x + shares[:, None] * (x[partners] - x), targets + shares * (targets[partners] - targets)
        return x, targets
