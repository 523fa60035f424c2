"""What the models have in common."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar, cast

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.errors import UserError
from eegjax.models.whitening import whitened

EEG = Float[Array, "batch channel time"]
Logits = Float[Array, "batch class"]
OneHot = Float[Array, "batch class"]
Params = dict[str, Any]

Method = TypeVar("Method", bound=Callable[..., Any])

_PUBLISHED_SFREQ = 128


def block(plain: Method) -> Method:
    """Marks a model's method as one that a faster form may replace. `fast/forms.py` lists the replacements.

    A block takes its layers as arguments, so that every form has the same weights. It must call no other method of the
    model, since a replacement would skip an override of that method. A block that a subclass overrides is not replaced.
    """

    @nn.nowrap
    @functools.wraps(plain)
    def in_chosen_form(model: "EEGModel", *args: Any, **kwargs: Any) -> Any:
        from eegjax.models.fast.forms import replacement  # It imports the models, and they import this module.

        faster = replacement(in_chosen_form, model, args, kwargs)
        return faster(*args, **kwargs) if faster else plain(model, *args, **kwargs)

    return cast(Method, in_chosen_form)


class EEGModel(nn.Module):
    """A classifier of windows, called as `model(x, train=..., valid=...)` and returning logits.

    `valid` marks the real examples of a padded batch: the others reach no batch statistic. The number of channels
    and the window length are read from the input. A model with batch statistics has the further field `adapt`, which
    tells the trainer to compute them separately for each session.

    Attributes:
        num_classes: The number of logits.
        sfreq: The sampling rate in Hz. Filters keep their published length in seconds.
        fast: The form of the costly blocks: False (plain), True (JAX for CPUs), "kernel" (C++) or "accelerator". All
            compute the same function from the same weights. By default it follows the device, and only eegjax's
            training uses C++.
        paper: A short citation.
        max_norms: For each constrained layer, the largest norm that training allows each of its filters.
        cancelled_biases: Layers, at any depth, whose bias a later step such as a batch norm subtracts again. Its
            gradient is zero but for rounding, which Adam would scale up to whole steps, so the trainer sets it to zero.
        splits_batches: Whether several devices can share a batch, which requires that only `BatchNorm` mixes examples.
        by_hemisphere: Whether the channels must be the left hemisphere's followed by their mirror images.
        own_data_sizes: The options that suit a few hours of recordings better than the published ones do.
        has_epochs: Whether it is trained by gradient steps. Otherwise it has a method `solve`.
    """

    num_classes: int
    sfreq: float = _PUBLISHED_SFREQ
    fast: bool | str | None = None

    paper: ClassVar[str] = ""
    max_norms: ClassVar[Mapping[str, float]] = {}
    cancelled_biases: ClassVar[tuple[str, ...]] = ()
    splits_batches: ClassVar[bool] = True
    by_hemisphere: ClassVar[bool] = False
    own_data_sizes: ClassVar[Mapping[str, Any]] = {}
    has_epochs: ClassVar[bool] = True

    @nn.nowrap
    def apply(self, variables: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """As in Flax. The input is whitened first if the variables have a `whitening`, as a trained model's may."""
        if "whitening" in variables and "x" in kwargs:
            kwargs["x"] = whitened(variables["whitening"], kwargs["x"])
        elif "whitening" in variables and args:
            args = whitened(variables["whitening"], args[0]), *args[1:]
        return super().apply(variables, *args, **kwargs)

    @nn.nowrap
    def constrain(self, params: Params) -> Params:
        """Returns the parameters with each filter shrunk to its layer's max norm. Training calls it after each step."""
        params = dict(params)
        for layer, limit in self.max_norms.items():
            weight = params[layer]["weight"]
            norms = jnp.sqrt(jnp.square(weight).sum(tuple(range(1, weight.ndim)), keepdims=True))
            params[layer] = {**params[layer], "weight": weight * (limit / jnp.maximum(norms, limit))}
        return params

    @nn.nowrap
    def _samples(self, published: float, *, at: float = _PUBLISHED_SFREQ) -> int:
        """Converts a length in samples from the rate at which it was published to this model's."""
        samples = int(published * self.sfreq / at)
        if samples < 1:
            raise UserError(
                f"{type(self).__name__} needs a rate of at least {math.ceil(at / published)} Hz, "
                f"not {self.sfreq:g} Hz. Raise data.sfreq."
            )
        return samples

    @nn.nowrap
    def _require(self, x: EEG, *, channels: int = 1, samples: int = 1) -> None:
        """Raises a `UserError` if the input is too small for the architecture."""
        name = type(self).__name__
        if x.ndim != 3:
            raise UserError(f"{name} takes an array of (batch, channel, time), not one of shape {x.shape}.")
        if x.shape[1] < channels:
            raise UserError(
                f"{name} needs at least {channels} channels, not {x.shape[1]}. Add channels or choose another model."
            )
        if x.shape[2] < samples:
            raise UserError(
                f"{name} needs windows of at least {samples} samples ({samples / self.sfreq:g} s at "
                f"{self.sfreq:g} Hz), not {x.shape[2]}. Raise data.window_seconds."
            )
