"""Batch statistics and pooling for maps whose last axis is the batch."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.layers import Maps, Moments, Valid

Rows = Float[Array, "feature time batch"]


def to_rows(x: Maps) -> Rows:
    """Moves the batch last, for maps of one row."""
    return x[:, :, 0].transpose(1, 2, 0)


def to_maps(x: Rows) -> Maps:
    """Undoes `to_rows`."""
    return x.transpose(2, 0, 1)[:, :, None]


def example_weights(valid: Valid, batch: int) -> Float[Array, " batch"]:
    """Returns 1 for each real example and 0 for padding."""
    return jnp.ones(batch) if valid is None else valid.astype(jnp.float32)


def moments(x: Rows, valid: Valid) -> Moments:
    """Returns each feature's moments over the real examples. Padding must be finite."""
    weights = example_weights(valid, x.shape[-1])
    count = jnp.maximum(weights.sum(), 1) * x.shape[1]
    mean = x.sum(1) @ weights / count
    return Moments(mean, jnp.square(x - mean[:, None, None]).sum(1) @ weights / count, count)


def pools(x: Rows, size: int) -> Float[Array, "feature pool size batch"]:
    """Cuts time into runs of `size` samples and drops the remainder."""
    return x[:, : x.shape[1] // size * size].reshape(len(x), -1, size, x.shape[2])
