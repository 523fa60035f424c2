"""Trials in the form in which a network takes them: its channels in its order, or its features."""

import functools

import flax.linen as nn

from eegjax.data.channels import pick_channels
from eegjax.data.features import batch_shape, extract_features, join_features
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.models.calling import channel_order
from eegjax.models.spectral import extract, feature_identity
from eegjax.progress import progress_bar


def model_inputs(network: nn.Module, trials: Trials, windowing: Windowing) -> tuple[nn.Module, Trials, Windowing]:
    """Returns the three as training takes them. Features have no weights, so they are computed once, ahead of it."""
    if (order := channel_order(type(network), trials.ch_names)) != trials.ch_names:
        trials = pick_channels(trials, order)
    if not (extractors := getattr(network, "extractors", ())):
        return network, trials, windowing
    with progress_bar("Computing features") as progress:
        features = [
            extract_features(
                trials,
                windowing,
                functools.partial(extract, extractor),
                identity=feature_identity(extractor, batch_shape(trials, windowing)),
                progress=progress,
            )
            for extractor in extractors
        ]
    return network.clone(precomputed=True), *join_features(features)
