"""Random changes to a batch of scaled training windows, on the device."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from eegjax.models.base import EEG, OneHot


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """Each is off at 0.

    Attributes:
        shift_seconds: The most by which a window is rotated in time, either way.
        channel_dropout: The chance that a window's channel is set to its training mean.
        noise: The SD of added Gaussian noise, in SDs of the channel.
        mixup: Both parameters of the beta distribution from which the share of a second window is drawn.
        sfreq: The rate of the windows.
    """

    shift_seconds: float = 0.0
    channel_dropout: float = 0.0
    noise: float = 0.0
    mixup: float = 0.0
    sfreq: float = 1.0

    def __bool__(self) -> bool:
        return any((self.shift_seconds, self.channel_dropout, self.noise, self.mixup))

    def apply(self, key: Array, x: EEG, targets: OneHot, count: Int[Array, ""]) -> tuple[EEG, OneHot]:
        """Returns the changed batch, of which the first `count` examples are real."""
        keys, batch = jax.random.split(key, 4), len(x)
        if most := round(self.shift_seconds * self.sfreq):
            shifts = jax.random.randint(keys[0], (batch,), -most, most + 1)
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
