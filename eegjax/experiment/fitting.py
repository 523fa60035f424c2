"""Fitting a model to every fold, in the way that its kind needs."""

import dataclasses
from collections.abc import Sequence

import flax.linen as nn
import jax
from ml_collections import ConfigDict

from eegjax.data.features import extract_features
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.models.convex import ConvexModel
from eegjax.models.spectral import SpectralModel
from eegjax.progress import progress_bar
from eegjax.splits import Fold
from eegjax.training import trivial
from eegjax.training.cohort import Cohort
from eegjax.training.convex import solve_folds
from eegjax.training.devices import choose_layout
from eegjax.training.member import Member, Outcome
from eegjax.training.program import Settings


def with_features(
    network: nn.Module | None, trials: Trials, windowing: Windowing
) -> tuple[nn.Module | None, Trials, Windowing]:
    """Returns the three as training takes them: for a model of band features, with those computed ahead."""
    if not isinstance(network, SpectralModel):
        return network, trials, windowing
    extract = jax.jit(lambda x: network.extract(x))
    with progress_bar("Computing features") as progress:
        features = extract_features(trials, windowing, extract, identity=network.feature_identity, progress=progress)
    return network.clone(precomputed=True), *features


def fit_folds(
    config: ConfigDict, network: nn.Module | None, trials: Trials, folds: Sequence[Fold], windowing: Windowing
) -> list[Outcome]:
    """Returns each fold's outcome. Without a network, the model is a trivial one."""
    train = config.train
    members = [Member(fold, config.seed, train.learning_rate, train.weight_decay) for fold in folds]
    if network is None:
        return [trivial.guess(config.model.name, trials, member, windowing) for member in members]
    with progress_bar(f"Training {len(members)} models") as progress:
        if isinstance(network, ConvexModel):
            width = config.cohort.width
            outcomes = solve_folds(network, trials, members, windowing=windowing, width=width, progress=progress)
        else:
            settings = Settings(**{field.name: train[field.name] for field in dataclasses.fields(Settings)})
            layout = choose_layout(len(members), width=config.cohort.width)
            cohort = Cohort(network, trials, members, windowing=windowing, settings=settings, layout=layout)
            outcomes = cohort.run(progress)
        # The weights of hundreds of members would fill the memory, and scoring needs none of them.
        return [dataclasses.replace(outcome, fitted={}) for outcome in outcomes]
