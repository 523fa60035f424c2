"""The faster forms of each model's blocks, and the one place that chooses among them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import Array, Float

from eegjax.errors import UserError
from eegjax.models.atcnet import ATCNet
from eegjax.models.base import EEG, EEGModel
from eegjax.models.channelnet import ChannelNet
from eegjax.models.conformer import Conformer
from eegjax.models.deepconvnet import DeepConvNet
from eegjax.models.eegnet import EEGNet
from eegjax.models.fast import (
    accelerators,
    atcnet,
    cnn1d,
    conformer,
    convolution_kernel,
    deepconvnet,
    eegnet,
    eegnet_kernel,
    images,
    lstm,
    lstm_kernel,
    shallowconvnet,
    syncnet,
    tsception,
    tsception_kernel,
    tsmnet,
)
from eegjax.models.fast.kernels import Kernel, Library
from eegjax.models.layers import Valid
from eegjax.models.sequences import CNN1D, LSTM
from eegjax.models.shallowconvnet import ShallowConvNet
from eegjax.models.syncnet import SyncNet
from eegjax.models.tsception import TSception
from eegjax.models.tsmnet import TSMNet

# A variable collection. Its entry "values" holds what `window_constants` gave for the windows of this batch.
WINDOW_CONSTANTS = "window_constants"
ACCELERATOR, KERNEL = "accelerator", "kernel"

Block = Callable[..., Array]


@dataclasses.dataclass(frozen=True)
class Forms:
    """The replacements of one block. Each takes the block's arguments, without the model.

    Attributes:
        accelerator: None where the plain block is fast enough.
        kernel: A C++ kernel, and the replacement that takes its library as a first argument.
        window_sums: Given the model and windows, returns the batch-norm sums of each window, which do not depend on
            the weights. The replacements for CPUs take them as `sums`.
    """

    cpu: Block
    accelerator: Block | None = None
    kernel: tuple[Kernel, Block] | None = None
    window_sums: Callable[..., Array] | None = None


FORMS: dict[Block, Forms] = {
    EEGNet.conv_blocks: Forms(
        eegnet.on_cpu, eegnet.on_accelerator, (eegnet_kernel.KERNEL, eegnet.by_kernel), eegnet.window_sums
    ),
    ATCNet.first_block: Forms(
        atcnet.on_cpu, atcnet.on_accelerator, (eegnet_kernel.KERNEL, atcnet.by_kernel), atcnet.window_sums
    ),
    ATCNet.second_conv: Forms(atcnet.second_conv_on_cpu),
    TSception.conv_blocks: Forms(
        tsception.on_cpu, tsception.on_accelerator, (tsception_kernel.KERNEL, tsception.by_kernel)
    ),
    DeepConvNet.conv_blocks: Forms(
        deepconvnet.on_cpu, deepconvnet.on_accelerator, (convolution_kernel.KERNEL, deepconvnet.by_kernel)
    ),
    ChannelNet.convolve: Forms(
        images.convolve, accelerators.convolve, (convolution_kernel.KERNEL, convolution_kernel.convolve)
    ),
    ShallowConvNet.band_power: Forms(shallowconvnet.on_cpu, shallowconvnet.on_accelerator),
    Conformer.embed_patches: Forms(conformer.on_cpu, conformer.on_accelerator),
    Conformer.attend: Forms(conformer.attend_on_cpu),
    TSMNet.filter_and_project: Forms(tsmnet.on_cpu, tsmnet.on_accelerator),
    SyncNet.convolve: Forms(syncnet.mix_then_filter, syncnet.mix_then_filter),
    CNN1D.conv_blocks: Forms(cnn1d.on_cpu),
    LSTM.mean_output: Forms(lstm.on_cpu, kernel=(lstm_kernel.KERNEL, lstm_kernel.mean_output)),
}


def for_device(module: nn.Module, platform: str, *, batch: int = 0) -> nn.Module:
    """Returns the module in the best form for a kind of device, unless the user has chosen its form.

    Args:
        batch: The examples in a device's training batch, if it is to train. Only training uses kernels.
    """
    if not isinstance(module, EEGModel) or module.fast is not None:
        return module
    if platform != "cpu":
        return module.clone(fast=ACCELERATOR)
    kernel = kernel_of(module)
    return module.clone(fast=KERNEL if kernel and batch and kernel.suits(batch) else True)


def portable(module: nn.Module) -> nn.Module:
    """Returns the module in its plain form, which can be exported for any device."""
    return module.clone(fast=False) if "fast" in {field.name for field in dataclasses.fields(module)} else module


def kernel_of(module: nn.Module) -> Kernel | None:
    """Returns the C++ kernel of the module's blocks, if they have one."""
    return next((forms.kernel[0] for forms in _inherited(module).values() if forms.kernel), None)


def runs_kernel(module: nn.Module) -> bool:
    """Returns whether the module, in its present form, runs a C++ kernel on float32 windows."""
    return _library(module) is not None


def window_constants(module: nn.Module) -> Callable[[EEG], Float[Array, "batch n"]] | None:
    """Returns the function that precomputes each window's batch-norm sums, or None if the module's form takes none.

    They do not depend on the weights, so training can compute them once, and pass each batch's rows in the collection
    `WINDOW_CONSTANTS`.
    """
    for block, forms in _inherited(module).items():
        # A subclass's `__call__` could change the windows before they reach the block.
        gets_the_input = type(module).__call__ is _defining_class(module, block).__call__
        if forms.window_sums and gets_the_input and _fast(module) in (True, KERNEL):
            return functools.partial(forms.window_sums, module)
    return None


def replacement(block: Block, model: EEGModel, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Block | None:
    """Returns what runs in place of a block that is called with these arguments, or None if the block itself does."""
    fast, forms = _fast(model), _inherited(model).get(block)
    if not fast or forms is None:
        return None
    if fast == ACCELERATOR:
        return forms.accelerator
    precomputed: dict[str, Any] = {"sums": _given_sums(model, forms.window_sums, args[0])} if forms.window_sums else {}
    if forms.kernel and (library := _library(model)) and _kernel_accepts(*args, **kwargs, **precomputed):
        return functools.partial(forms.kernel[1], library, **precomputed)
    return functools.partial(forms.cpu, **precomputed)


def _fast(model: nn.Module) -> bool | str:
    """Returns the model's field `fast`, with None resolved for JAX's default device."""
    if model.fast is None:
        return True if jax.default_backend() == "cpu" else ACCELERATOR
    if model.fast not in (False, True, KERNEL, ACCELERATOR):
        raise UserError(f"fast is {model.fast!r}. Give True, False, {KERNEL!r}, {ACCELERATOR!r} or None.")
    return model.fast


def _inherited(module: nn.Module) -> dict[Block, Forms]:
    """Returns the forms of the blocks that the module has, except for those that a subclass overrides."""
    return {block: forms for block, forms in FORMS.items() if getattr(type(module), block.__name__, None) is block}


def _defining_class(module: nn.Module, block: Block) -> type:
    return next(base for base in reversed(type(module).__mro__) if vars(base).get(block.__name__) is block)


def _library(module: nn.Module) -> Library | None:
    """Returns the compiled kernel if the module asks for it, except in 64-bit mode, where constants are float64."""
    kernel = kernel_of(module)
    return kernel.library() if kernel and module.fast == KERNEL and not jax.config.values["jax_enable_x64"] else None


def _given_sums(model: nn.Module, window_sums: Callable[..., Array], x: EEG) -> Array | None:
    """Returns the precomputed sums of these windows, if the caller passed any."""
    sums: Array | None = model.get_variable(WINDOW_CONSTANTS, "values")
    if sums is not None and sums.shape != (shape := jax.eval_shape(functools.partial(window_sums, model), x).shape):
        raise ValueError(f"The {WINDOW_CONSTANTS} have the shape {sums.shape}, but this batch needs {shape}.")
    return sums


def _kernel_accepts(
    x: Array, /, *layers: Any, train: bool = False, valid: Valid = None, sums: Array | None = None
) -> bool:
    """Returns whether a block's arguments are safe to pass to C++, which checks neither types nor bounds.

    The input and the weights must be float32, not empty, and small enough for int32 indices, and `valid` must have one
    entry per example. Flax checks the shapes of the weights.
    """
    leaves = jax.tree.leaves(layers)
    variables = [layer.variables for layer in leaves if isinstance(layer, nn.Module)]
    weights = [leaf for leaf in leaves if isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype != bool]
    return (valid is None or valid.shape == (len(x),)) and all(
        array.dtype == np.float32 and 0 < array.size <= np.iinfo(np.int32).max
        for array in jax.tree.leaves((x, sums, variables, weights))
    )
