"""The forms of `DeepConvNet.conv_blocks`."""

import functools
from collections.abc import Callable
from typing import Unpack

import flax.linen as nn

from eegjax.models.base import EEG
from eegjax.models.deepconvnet import POOL, Layers
from eegjax.models.fast import accelerators, convnets, convolution, convolution_kernel
from eegjax.models.fast.kernels import Library
from eegjax.models.layers import Maps, Mode, max_pool


def on_cpu(
    x: EEG,
    layers: Layers,
    pool: int,
    correlate_windows: Callable[..., convolution.Sequences] = convolution.correlate_windows,
    correlate: Callable[..., convolution.Sequences] = convolution.correlate,
    **mode: Unpack[Mode],
) -> Maps:
    """Returns `conv_blocks` by matrix products, with the examples on the last axis."""
    x, bias = convnets.temporal_then_spatial(x, layers.temporal, layers.spatial, mode["valid"], correlate_windows)
    x = convnets.norm_elu_pool(x, bias, layers.norms[0], pool, **mode)
    for conv, norm in zip(layers.convs, layers.norms[1:], strict=True):
        x = correlate(layers.dropout(x, train=mode["train"], batch_last=x.shape[2]), conv.weight[:, :, 0])
        x = convnets.norm_elu_pool(x, 0.0, norm, POOL, **mode)
    return x.transpose(2, 0, 1)[:, :, None]


def by_kernel(library: Library, x: EEG, layers: Layers, pool: int, **mode: Unpack[Mode]) -> Maps:
    """As `on_cpu`, with the convolutions in C++."""
    correlate_windows = functools.partial(convolution_kernel.correlate_windows, library)
    return on_cpu(x, layers, pool, correlate_windows, functools.partial(convolution_kernel.correlate, library), **mode)


def on_accelerator(x: EEG, layers: Layers, pool: int, **mode: Unpack[Mode]) -> Maps:
    """Returns `conv_blocks` with the first two convolutions merged."""
    x = accelerators.temporal_then_spatial(x, layers.temporal, layers.spatial)
    x = max_pool(nn.elu(layers.norms[0](x, **mode)), pool)
    for conv, norm in zip(layers.convs, layers.norms[1:], strict=True):
        x = max_pool(nn.elu(norm(conv(layers.dropout(x, train=mode["train"])), **mode)), POOL)
    return x
