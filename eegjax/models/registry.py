"""The models by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from eegjax.errors import UserError, require_choice
from eegjax.models.eegnet import EEGNet
from eegjax.models.tsception import TSception

NETWORKS: dict[str, type[nn.Module]] = {"tsception": TSception, "eegnet": EEGNet}


def build_network(
    name: str, *, num_classes: int, sfreq: float, window_shape: tuple[int, int], options: Mapping[str, Any]
) -> nn.Module:
    """Returns the named network, with `options` as further arguments of its constructor, checked against a window."""
    require_choice("model", name, NETWORKS)
    network = NETWORKS[name]
    given = {"num_classes": num_classes, "sfreq": sfreq}
    settable = [field.name for field in dataclasses.fields(network) if field.name not in {*given, "parent", "name"}]
    for option in options:
        require_choice(f"option of model {name!r}:", option, settable)
    # A module has to be hashable, and JSON and the command line make lists.
    hashable = {key: tuple(value) if isinstance(value, list) else value for key, value in options.items()}
    model = network(**given, **hashable)
    try:
        jax.eval_shape(lambda: model.init(jax.random.key(0), jnp.zeros((1, *window_shape)), train=False))
    except (TypeError, ValueError, ZeroDivisionError) as error:
        if isinstance(error, UserError) or not options:
            raise
        raise UserError(f"Model {name!r} fails with the options {hashable}: {error}. Check their values.") from error
    return model
