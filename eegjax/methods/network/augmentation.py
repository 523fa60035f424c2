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
        blend: The chance that a window is blended with another of its label and session, if the batch has one.
        rotate: The chance that a window is rotated in time by any amount. The others keep what follows a cue in place.
        sfreq: The rate of the windows.
    """

    shift_seconds: float = 0.0
    channel_dropout: float = 0.0
    noise: float = 0.0
    mixup: float = 0.0
    blend: float = 0.0
    rotate: float = 0.0
    sfreq: float = 1.0

    def __bool__(self) -> bool:
        return any((self.shift_seconds, self.channel_dropout, self.noise, self.mixup, self.blend, self.rotate))

    def apply(
        self, key: Array, x: EEG, targets: OneHot, count: Int[Array, ""], sessions: Int[Array, " batch"]
    ) -> tuple[EEG, OneHot]:
        """Returns the changed batch, of which the first `count` examples are real."""
        keys, batch = jax.random.split(key, 4), len(x)
        if self.blend:
            x = _blended(jax.random.fold_in(key, 4), x, targets, sessions, count, self.blend)
        if self.rotate:
            draws = jax.random.uniform(jax.random.fold_in(key, 5), (batch + 1, 1, 1))
            # One amount serves the batch, because an accelerator would rotate windows by their own one at a time.
            x = jnp.where(draws[1:] < self.rotate, jnp.roll(x, (draws[0, 0, 0] * x.shape[2]).astype(int), axis=2), x)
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


def _blended(key: Array, x: EEG, targets: OneHot, sessions: Array, count: Array, chance: float) -> EEG:
    """The shares are a cosine and a sine, so two independent windows give one with the spectrum and size of either.

    The partner is of the same session, so that all that a loss is told about a window stays true.
    """
    places = jnp.arange(len(x))
    alike = (targets[:, None] == targets[None]).all(2) & (sessions[:, None] == sessions[None]) & (places < count)[None]
    # The batch is shuffled, so the next such window is a random one. The window itself comes last.
    partners = jnp.where(alike, (places[None] - places[:, None] - 1) % len(x), len(x)).argmin(1)
    draws = jax.random.uniform(key, (2, len(x)))
    angles = jnp.where((draws[0] < chance) & (partners != places), draws[1] * jnp.pi / 2, 0)[:, None, None]
    return jnp.cos(angles) * x + jnp.sin(angles) * x[partners]
