"""A network, with the trials in the form in which it takes them."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn

from eegjax.data.channels import hemisphere_order, pick_channels
from eegjax.data.features import extract_features
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.models.calling import takes_mask
from eegjax.models.registry import NETWORKS, build_network, find_network
from eegjax.models.spectral import SpectralModel, extract
from eegjax.progress import progress_bar


class Inputs(NamedTuple):
    """A trivial model has no network."""

    network: nn.Module | None
    trials: Trials
    windowing: Windowing


def prepare_inputs(name: str, options: Mapping[str, Any], trials: Trials, windowing: Windowing) -> Inputs:
    """Builds the named model, orders the channels as it needs them, and computes its features if it has any."""
    if (kind := find_network(name)) is None:
        return Inputs(None, trials, windowing)
    if trials.features and not takes_mask(kind):
        suitable = ", ".join(own for own, network in NETWORKS.items() if takes_mask(network))
        raise UserError(f"These data are features with gaps, and model {name!r} takes no mask. Use one of: {suitable}.")
    trials = pick_channels(trials, channel_order(name, trials.ch_names))
    shape = (len(trials.ch_names), windowing.length)
    network = build_network(
        name, num_classes=len(trials.class_names), sfreq=trials.sfreq, window_shape=shape, options=options
    )
    return with_features(network, trials, windowing)


def channel_order(name: str, ch_names: tuple[str, ...]) -> list[str]:
    """Returns the channels that the named model needs, in its order. None at all means all, as they are."""
    if not getattr(find_network(name), "by_hemisphere", False):
        return []
    if not (order := hemisphere_order(ch_names)):
        raise UserError(
            f"Model {name!r} compares the hemispheres, but the channels {', '.join(ch_names)} "
            "include no mirrored pair such as F3 and F4. Use 10-20 names, or another model such as 'eegnet'."
        )
    return order


def with_features(network: nn.Module, trials: Trials, windowing: Windowing) -> Inputs:
    """Returns the three as training takes them: for a model of band features, with those computed ahead."""
    if not isinstance(network, SpectralModel):
        return Inputs(network, trials, windowing)
    with progress_bar("Computing features") as progress:
        features = extract_features(
            trials, windowing, functools.partial(extract, network), identity=network.feature_identity, progress=progress
        )
    return Inputs(network.clone(precomputed=True), *features)
