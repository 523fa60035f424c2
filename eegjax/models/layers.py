"""Plain layers with PyTorch's arithmetic, initialisation and weight layout.

Flax's layers differ in ways that change results (initial ranges, the running variance). Feature maps are
`(batch, feature, channel, time)`. `Conv` and `BatchNorm` are told their sizes, so that a fast layer can read their
weights without calling them.
"""

import math
from typing import NamedTuple, TypedDict

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

Maps = Float[Array, "batch feature channel time"]
Rows = Float[Array, "batch feature time"]
PoolMatrix = Float[np.ndarray, "time pool"]
Valid = Bool[Array, " batch"] | None


class Mode(TypedDict):
    """The arguments that every layer with batch statistics takes."""

    train: bool
    valid: Valid


def uniform_within(bound: float) -> nn.initializers.Initializer:
    """Returns an initialiser that is uniform between `-bound` and `bound`."""
    return lambda key, shape, dtype=jnp.float32: jax.random.uniform(key, shape, dtype, -bound, bound)


def per_feature(values: Float[Array, " feature"], like: Array) -> Array:
    """Reshapes one value per feature to broadcast along axis 1 of `like`."""
    return values.reshape(1, -1, *[1] * (like.ndim - 2))


def pad_axis(x: Array, axis: int, before: int, after: int) -> Array:
    """Adds zeros to the ends of one axis."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (before, after)
    return jnp.pad(x, widths)


def zero_padding(x: Float[Array, "batch ..."], valid: Valid) -> Float[Array, "batch ..."]:
    """Sets the padding examples of a batch to zero."""
    return x if valid is None else jnp.where(valid.reshape(-1, *[1] * (x.ndim - 1)), x, 0)


def example_weights(valid: Valid, batch: int) -> Float[Array, " batch"]:
    """Returns 1 for each real example and 0 for padding."""
    return jnp.ones(batch) if valid is None else valid.astype(jnp.float32)


def count_valid(x: Float[Array, "batch ..."], valid: Valid) -> Float[Array, ""]:
    """Returns the number of real examples, and at least 1, so that it is safe to divide by."""
    return jnp.asarray(len(x) if valid is None else jnp.maximum(valid.sum(), 1), x.dtype)


def mean_pool(x: Float[Array, "... time"], size: int) -> Float[Array, "... pooled"]:
    """Averages runs of `size` samples and drops the remainder."""
    return _runs(x, size).mean(-1)


def overlapping_means(samples: int, pool: int, stride: int) -> PoolMatrix:
    """Returns the matrix of a mean pool, with a column for each pool."""
    offsets = np.subtract.outer(np.arange(samples), np.arange(0, samples - pool + 1, stride))
    return ((offsets >= 0) & (offsets < pool)).astype(np.float32) / pool


def max_pool(x: Float[Array, "... time"], size: int) -> Float[Array, "... pooled"]:
    """Takes the largest of each run of `size` samples and drops the remainder."""
    runs = _runs(x, size)
    # The gradient of `max` looks for values that equal the result, and is NaN if XLA recomputes them with other
    # rounding. Indexing by `argmax` is safe, and gives a tie to the first, as PyTorch does.
    places = jax.lax.broadcasted_iota(jnp.int32, runs.shape, runs.ndim - 1)
    return jnp.where(places == runs.argmax(-1, keepdims=True), runs, 0).sum(-1)


def at_least(x: Array, floor: float) -> Array:
    """Returns `jnp.maximum(x, floor)`. Unlike that function's, its gradient does not compare floats for equality."""
    return jnp.where(x < floor, floor, x)


def _runs(x: Float[Array, "... time"], size: int) -> Float[Array, "... pooled size"]:
    pools = x.shape[-1] // size
    return x[..., : pools * size].reshape(*x.shape[:-1], pools, size)


class Conv(nn.Module):
    """Cross-correlation over `(channel, time)`, with weights `(out, in / groups, channel, time)`."""

    in_features: int
    features: int
    size: tuple[int, int]
    strides: tuple[int, int] = (1, 1)
    padding: tuple[int, int] = (0, 0)
    dilation: tuple[int, int] = (1, 1)
    groups: int = 1
    use_bias: bool = True

    def setup(self) -> None:
        shape = (self.features, self.in_features // self.groups, *self.size)
        init = uniform_within(math.prod(shape[1:]) ** -0.5)
        self.weight = self.param("weight", init, shape)
        if self.use_bias:
            self.bias = self.param("bias", init, (self.features,))

    def __call__(self, x: Maps) -> Maps:
        padding = [(side, side) for side in self.padding]
        y = jax.lax.conv_general_dilated(
            x, self.weight, self.strides, padding, rhs_dilation=self.dilation, feature_group_count=self.groups
        )
        return y + per_feature(self.bias, y) if self.use_bias else y


class Dense(nn.Module):
    """An affine map of the last axis, with weights `(out, in)`."""

    features: int
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, "... in"]) -> Float[Array, "... out"]:
        init = uniform_within(x.shape[-1] ** -0.5)
        y = x @ self.param("weight", init, (self.features, x.shape[-1])).T
        if self.use_bias:
            y += jnp.broadcast_to(self.param("bias", init, (self.features,)), y.shape)
        return y


class Moments(NamedTuple):
    """The mean and biased variance of `size` values per feature."""

    mean: Float[Array, " feature"]
    var: Float[Array, " feature"]
    size: Float[Array, ""]


def batch_moments(x: Float[Array, "batch feature ..."], valid: Valid) -> Moments:
    """Returns each feature's moments over the real examples."""
    axes = (0, *range(2, x.ndim))
    count = count_valid(x, valid) * math.prod(x.shape[2:])
    mean = zero_padding(x, valid).sum(axes) / count
    var = jnp.square(zero_padding(x - per_feature(mean, x), valid)).sum(axes) / count
    return Moments(mean, var, count)


class BatchNorm(nn.Module):
    """Batch normalisation of axis 1. `momentum` is the weight of the new value, as in PyTorch."""

    features: int
    momentum: float = 0.1
    epsilon: float = 1e-5

    def setup(self) -> None:
        self.weight = self.param("weight", nn.initializers.ones, (self.features,))
        self.bias = self.param("bias", nn.initializers.zeros, (self.features,))
        self.mean = self.variable("batch_stats", "mean", jnp.zeros, (self.features,))
        self.var = self.variable("batch_stats", "var", jnp.ones, (self.features,))

    def __call__(self, x: Array, *, train: bool, valid: Valid = None) -> Array:
        scale, shift = self.affine(batch_moments(x, valid) if train else None)
        return x * per_feature(scale, x) + per_feature(shift, x)

    def affine(self, moments: Moments | None) -> tuple[Float[Array, " feature"], Float[Array, " feature"]]:
        """Returns the scale and shift that this layer applies.

        Args:
            moments: The batch's, which also update the running statistics; None to use the running ones.
        """
        mean, var = (self.mean.value, self.var.value) if moments is None else moments[:2]
        if moments is not None and not self.is_initializing():
            unbiased = var * moments.size / jnp.maximum(moments.size - 1, 1)
            self.mean.value += self.update_weight() * (mean - self.mean.value)
            self.var.value += self.update_weight() * (unbiased - self.var.value)
        scale = self.weight * jax.lax.rsqrt(var + self.epsilon)
        return scale, self.bias - mean * scale

    def update_weight(self) -> float:
        """Returns the weight of a batch in the running statistics."""
        return self.momentum


class Dropout(nn.Module):
    """Dropout that draws only the bits it needs: one per value at a rate of 0.5, and two at 0.25."""

    rate: float

    def __call__(self, x: Array, *, train: bool, batch_last: int | None = None) -> Array:
        """Applies dropout. If the examples are innermost in `x` rather than first, `batch_last` is their number."""
        if not train or self.rate == 0:
            return x
        batch = batch_last or len(x)
        shifts, size = self._shifts, x.size // batch
        words = self.random_words(batch, -(-size // len(shifts))).T
        keep = self._keeps(words[:, None] >> shifts[None, :, None]).reshape(-1, batch)[:size]
        factors = jax.lax.optimization_barrier(jnp.where(keep if batch_last else keep.T, 1 / (1 - self.rate), 0))
        return x * factors.reshape(x.shape)

    def factors(self, batch: int, maps: int, rows: int, columns: int) -> Float[Array, "batch map row column"]:
        """Returns the scaled dropout mask of large maps. A random word fills part of a column, to avoid a transpose."""
        shifts, words_per_column = self._shifts, -(-rows // len(self._shifts))
        words = self.random_words(batch, maps * words_per_column * columns).reshape(batch, -1, 1, columns)
        keep = self._keeps(jax.lax.optimization_barrier(words) >> shifts[None, None, :, None])
        keep = jax.lax.optimization_barrier(keep).reshape(batch, maps, -1, columns)[:, :, :rows]
        return jnp.where(keep, 1 / (1 - self.rate), 0)

    @property
    def _bits(self) -> int:
        return next((bits for bits in (1, 2, 4, 8, 16) if self.rate * 2**bits % 1 == 0), 32)

    @property
    def _shifts(self) -> UInt32[Array, " draw"]:
        return jnp.arange(0, 32, self._bits, dtype=jnp.uint32)

    @nn.nowrap
    def _keeps(self, shifted: UInt32[Array, "..."]) -> Bool[Array, "..."]:
        return shifted & jnp.uint32(2**self._bits - 1) >= jnp.uint32(self.rate * 2**self._bits)

    def random_words(self, batch: int, count: int) -> UInt32[Array, "batch count"]:
        """Returns each example's random bits."""
        return jax.random.bits(self.make_rng("dropout"), (batch, count), jnp.uint32)
