"""The forms of `EEGNet.conv_blocks`."""

import functools
from typing import Unpack

import flax.linen as nn
import jax.numpy as jnp

from eegjax.models.base import EEG
from eegjax.models.eegnet import SECOND_POOL, EEGNet, Layers
from eegjax.models.fast import accelerators, eegnet_blocks, eegnet_kernel
from eegjax.models.fast.eegnet_blocks import WindowSums
from eegjax.models.fast.kernels import Library
from eegjax.models.layers import Maps, Mode


def window_sums(model: EEGNet, x: EEG) -> WindowSums:
    """Returns each window's autocorrelation and sum, from which the first batch norm gets its moments."""
    return eegnet_blocks.window_sums(x, model.temporal_taps())


def on_cpu(x: EEG, layers: Layers, pool: int, sums: WindowSums | None = None, **mode: Unpack[Mode]) -> Maps:
    """Returns `conv_blocks` by matrix products, with the maps laid out as phases."""
    dropout = functools.partial(layers.dropout, train=mode["train"])
    pooled = eegnet_blocks.first_block(x, *layers[:4], pool, SECOND_POOL, sums=sums, **mode)
    pooled = pooled._replace(phases=dropout(pooled.phases, batch_last=len(x)))
    return dropout(eegnet_blocks.second_block(pooled, *layers[4:7], **mode))


def by_kernel(
    library: Library, x: EEG, layers: Layers, pool: int, sums: WindowSums | None = None, **mode: Unpack[Mode]
) -> Maps:
    """Returns `conv_blocks` by the C++ kernel, with the features on the last axis."""
    dropout = functools.partial(layers.dropout, train=mode["train"])
    x = eegnet_kernel.first_block(library, x, *layers[:4], pool, sums=sums, **mode)
    x = eegnet_kernel.drop_as_phases(dropout, x, layers.spatial.features, SECOND_POOL)
    return dropout(eegnet_kernel.second_block(library, x, *layers[4:7], SECOND_POOL, **mode))[:, :, None]


def on_accelerator(x: EEG, layers: Layers, pool: int, **mode: Unpack[Mode]) -> Maps:
    """Returns `conv_blocks` by Fourier transforms, unless the window is too long for their matrices."""
    if x.shape[2] > accelerators.LONGEST_WINDOW:
        return on_cpu(x, layers, pool, **mode)
    dropout = functools.partial(layers.dropout, train=mode["train"])
    x = dropout(accelerators.eegnet_first_block(x, *layers[:4], pool, **mode))
    x = accelerators.filter_each(x, layers.depthwise.weight[:, 0, 0], (layers.depthwise.padding[1],) * 2)
    x = layers.separable_norm(jnp.einsum("of,bft->bot", layers.pointwise.weight[:, :, 0, 0], x), **mode)
    return dropout(accelerators.mean_pool(nn.elu(x), SECOND_POOL))[:, :, None]
