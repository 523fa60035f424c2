"""The forms of `TSMNet.filter_and_project`. Its linear steps merge into one filter. Centring removes the biases."""

import jax
import jax.numpy as jnp

from eegjax.models.base import EEG
from eegjax.models.fast.convolution import Kernel1D, correlate_windows
from eegjax.models.layers import Conv, Rows
from eegjax.models.tsmnet import Basis


def on_cpu(x: EEG, temporal: Conv, spatial: Conv, basis: Basis) -> Rows:
    """Applies the merged filter by matrix products."""
    x = correlate_windows(x, _merged(temporal, spatial, basis)).transpose(2, 0, 1)
    return x - x.mean(2, keepdims=True)


def on_accelerator(x: EEG, temporal: Conv, spatial: Conv, basis: Basis) -> Rows:
    """Applies the merged filter by XLA's convolution."""
    x = jax.lax.conv(x, _merged(temporal, spatial, basis), (1,), "VALID")
    return x - x.mean(2, keepdims=True)


def _merged(temporal: Conv, spatial: Conv, basis: Basis) -> Kernel1D:
    return jnp.einsum("os,ofc,fk->sck", basis, spatial.weight[..., 0], temporal.weight[:, 0, 0])
