"""The forms of `ShallowConvNet.band_power`. Both merge its two convolutions."""

from typing import Unpack

import jax.numpy as jnp

from eegjax.models.base import EEG
from eegjax.models.fast import accelerators, convnets
from eegjax.models.layers import BatchNorm, Conv, Maps, Mode, PoolMatrix


def on_cpu(x: EEG, temporal: Conv, spatial: Conv, norm: BatchNorm, means: PoolMatrix, **mode: Unpack[Mode]) -> Maps:
    """Returns `band_power` by matrix products, with the examples on the last axis."""
    y, bias = convnets.temporal_then_spatial(x, temporal, spatial, mode["valid"])
    return convnets.norm_activate_pool(y, bias, norm, jnp.square, means, **mode)


def on_accelerator(
    x: EEG, temporal: Conv, spatial: Conv, norm: BatchNorm, means: PoolMatrix, **mode: Unpack[Mode]
) -> Maps:
    """Returns `band_power` by one XLA convolution."""
    return jnp.square(norm(accelerators.temporal_then_spatial(x, temporal, spatial), **mode)) @ means
