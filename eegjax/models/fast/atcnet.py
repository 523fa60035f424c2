"""The forms of ATCNet's blocks. Those of the first are EEGNet's."""

from typing import Unpack

from eegjax.models.atcnet import ATCNet, Layers
from eegjax.models.base import EEG
from eegjax.models.fast import accelerators, eegnet_blocks, eegnet_kernel
from eegjax.models.fast.convolution import correlate
from eegjax.models.fast.eegnet_blocks import WindowSums
from eegjax.models.fast.kernels import Library
from eegjax.models.fast.toeplitz import from_phases
from eegjax.models.layers import Conv, Mode, Rows, pad_axis

_POOLS_PER_BLOCK = 8


def window_sums(model: ATCNet, x: EEG) -> WindowSums:
    """Returns the first batch norm's sums, as in EEGNet. A filter of even length is padded to an odd one."""
    return eegnet_blocks.window_sums(x, model.temporal_taps() | 1)


def on_cpu(x: EEG, layers: Layers, pool: int, sums: WindowSums | None = None, **mode: Unpack[Mode]) -> Rows:
    """Returns `first_block` by matrix products."""
    pooled = eegnet_blocks.first_block(x, *layers, pool, _POOLS_PER_BLOCK, sums=sums, **mode)
    return from_phases(pooled.phases, len(x))[..., : pooled.samples]


def by_kernel(
    library: Library, x: EEG, layers: Layers, pool: int, sums: WindowSums | None = None, **mode: Unpack[Mode]
) -> Rows:
    """Returns `first_block` by EEGNet's kernel."""
    return eegnet_kernel.first_block(library, x, *layers, pool, sums=sums, **mode)[..., : layers.spatial.features].mT


def on_accelerator(x: EEG, layers: Layers, pool: int, **mode: Unpack[Mode]) -> Rows:
    """Returns `first_block` by Fourier transforms, unless the window is too long for their matrices."""
    if x.shape[2] > accelerators.LONGEST_WINDOW:
        return on_cpu(x, layers, pool, **mode)
    return accelerators.eegnet_first_block(x, *layers, pool, **mode)


def second_conv_on_cpu(x: Rows, conv: Conv) -> Rows:
    """Returns `second_conv` by one matrix product."""
    padded = pad_axis(x.transpose(1, 2, 0), 1, conv.padding[1], conv.padding[1])
    return correlate(padded, conv.weight[:, :, 0]).transpose(2, 0, 1)
