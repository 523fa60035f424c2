"""The forms of `TSception.conv_blocks`."""

import functools
from collections.abc import Callable
from typing import Unpack

from eegjax.models.base import EEG
from eegjax.models.fast import accelerators, tsception_blocks, tsception_kernel
from eegjax.models.fast.kernels import Library
from eegjax.models.layers import Mode, example_weights
from eegjax.models.tsception import FUSION_POOL, SLOPE, SPATIAL_POOL, TEMPORAL_POOL, Features, Layers, activate_pool


def on_cpu(
    x: EEG,
    layers: Layers,
    temporal_block: Callable[..., tsception_blocks.Output] = tsception_blocks.temporal_block,
    **mode: Unpack[Mode],
) -> Features:
    """Returns `conv_blocks` by matrix products, with the examples on the last axis."""
    examples, spatial = example_weights(mode["valid"], len(x)), (layers.scalp, layers.hemisphere)
    finish = functools.partial(tsception_blocks.activate_pool_norm, slope=SLOPE, train=mode["train"], examples=examples)
    y = tsception_blocks.temporal_then_spatial(
        x, layers.temporal, layers.temporal_norm, spatial, temporal_block, pool=TEMPORAL_POOL, slope=SLOPE, **mode
    )
    y = finish(y, layers.spatial_norm, SPATIAL_POOL)
    y = finish(tsception_blocks.across_rows(y, layers.fusion), layers.fusion_norm, FUSION_POOL)
    return y.mean((1, 3)).reshape(layers.fusion.features, -1).T[: len(x)]


def by_kernel(library: Library, x: EEG, layers: Layers, **mode: Unpack[Mode]) -> Features:
    """As `on_cpu`, with the temporal filters in C++."""
    return on_cpu(x, layers, functools.partial(tsception_kernel.temporal_block, library), **mode)


def on_accelerator(x: EEG, layers: Layers, **mode: Unpack[Mode]) -> Features:
    """Returns `conv_blocks` with one matrix product for the temporal filters and one for the spatial filters."""
    spatial = layers.scalp, layers.hemisphere
    x = accelerators.tsception_filters(
        x, layers.temporal, layers.temporal_norm, spatial, pool=TEMPORAL_POOL, slope=SLOPE, **mode
    )
    x = layers.spatial_norm(activate_pool(x, SPATIAL_POOL), **mode)
    return layers.fusion_norm(activate_pool(layers.fusion(x), FUSION_POOL), **mode).mean((2, 3))
