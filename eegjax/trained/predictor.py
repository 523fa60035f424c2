"""One trained network, of the one or several that a model averages."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import flax.linen as nn
import numpy as np
from jaxtyping import Array, Float

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing, in_batches
from eegjax.errors import UserError
from eegjax.models import calling
from eegjax.models.base import EEG
from eegjax.models.spectral import extract, feature_identity
from eegjax.progress import progress_bar
from eegjax.splits import Fold
from eegjax.training import sessions
from eegjax.training.candidates import learner_for
from eegjax.training.cohort import fit
from eegjax.training.devices import Placement
from eegjax.training.learner import Learner
from eegjax.training.member import Learned, Member


@dataclasses.dataclass(frozen=True)
class Predictor:
    """A network with what it learned.

    Attributes:
        model: Its name, as in `model.name`. With `options`, it is what a saved model stores of the network.
        channels: The positions, among the model's channels, of those that it reads.
        weight: Its share of the average.
    """

    model: str
    options: dict[str, Any]
    network: nn.Module
    channels: Sequence[int]
    learned: Learned
    weight: float

    def logits(self, x: np.ndarray, features: dict[Any, np.ndarray]) -> Float[np.ndarray, "window class"]:
        """Returns the logits, by the same code as in training. The predictors of a model share their `features`."""
        x, network = self._inputs(x, features)
        learner = _on_this_device(network)
        infer = sessions.compiled(Learner.infer, learner.platform(Placement()))
        with learner.computing():
            return in_batches(functools.partial(infer, learner, self.learned), x, sessions.BATCH)

    @property
    def adapts(self) -> bool:
        """Whether it needs windows of a new session before it can classify any."""
        return calling.adapts(self.network)

    def calibrated(self, x: np.ndarray, features: dict[Any, np.ndarray]) -> Self:
        """Returns a copy that has adapted to the session of these windows."""
        if not self.adapts:
            return self
        x, network = self._inputs(x, features)
        if network.has_epochs:
            return dataclasses.replace(self, learned=sessions.calibrated(_on_this_device(network), self.learned, x))
        variables = network.calibrated(self.learned["variables"], x)
        return dataclasses.replace(self, learned=self.learned | {"variables": variables})

    def _inputs(self, x: np.ndarray, features: dict[Any, np.ndarray]) -> tuple[np.ndarray, nn.Module]:
        x = x[:, self.channels]
        if not (extractors := getattr(self.network, "extractors", ())):
            return x, self.network
        shape = (sessions.BATCH, *x.shape[1:])
        keys = [(feature_identity(extractor, shape), *self.channels) for extractor in extractors]
        for key, own in zip(keys, extractors, strict=True):
            if key not in features:
                features[key] = in_batches(functools.partial(extract, own), x, sessions.BATCH)
        return np.concatenate([features[key] for key in keys], axis=2), self.network.clone(precomputed=True)

    def portable_logits(self, x: EEG) -> Array:
        """Returns the logits in float32 from plain layers, which any back end can compile."""
        network = self.network.clone(fast=False) if hasattr(self.network, "fast") else self.network
        return learner_for(network, has_gaps=True).infer(self.learned, x[:, np.asarray(self.channels)])

    def fine_tuned(
        self, trials: Trials, windowing: Windowing, *, seed: int, learning_rate: float, **settings: int
    ) -> Self:
        """Returns a copy after more training on all these trials. The scaling stays as it is."""
        rows = np.arange(len(trials))
        member = Member(Fold("fine-tuning", rows, rows[:0], rows[:0]), seed, learning_rate, start=self.learned)
        learner = learner_for(self.network, cosine_half_period=None, **settings)
        with progress_bar(f"Fine-tuning {self.model}", at_once=True) as progress:
            (fitted,) = fit(learner, trials, windowing, [member], progress=progress)
        if fitted.diverged_epoch:
            raise UserError(f"Fine-tuning diverged in epoch {fitted.diverged_epoch}. Lower learning_rate.")
        return dataclasses.replace(self, learned=fitted.learned)


def _on_this_device(network: nn.Module) -> Learner:
    platform = learner_for(network).platform(Placement())
    return learner_for(calling.in_form_for(network, platform), has_gaps=True)
