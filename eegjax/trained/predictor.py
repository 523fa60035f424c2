"""One trained network, of the one or several that a model averages."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing, in_batches
from eegjax.errors import UserError
from eegjax.models import calling
from eegjax.models.convex import ConvexModel
from eegjax.models.solvers import logistic_regression
from eegjax.models.spectral import extract
from eegjax.splits import Fold
from eegjax.training.devices import compiler_options
from eegjax.training.fitting import Job, Resources
from eegjax.training.inputs import with_features
from eegjax.training.member import Member
from eegjax.training.program import Settings

Windows = Float[np.ndarray, "window channel time"]

_BATCH = 32


@dataclasses.dataclass(frozen=True)
class Part:
    """A network with what it learned.

    Attributes:
        channels: The positions, among the model's channels, of those that it reads.
        fitted: Its `variables`, and for a network that trains by epochs the `mean` and `std` of its channels.
        weight: Its share of the average.
    """

    name: str
    options: dict[str, Any]
    network: nn.Module
    channels: Sequence[int]
    fitted: dict[str, Any]
    weight: float

    def logits(self, x: Windows) -> Float[np.ndarray, "window class"]:
        """Returns the logits by the same arithmetic as in the run: a convex model's in float64, on the CPU."""
        x = x[:, self.channels]
        with jax.default_matmul_precision("float32"):
            if not isinstance(self.network, ConvexModel):
                return _logits(self.network, self.fitted, x, jax.default_backend())
            features = self._features(x)
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            return _logits(self.network.clone(precomputed=True), self.fitted, features, "cpu")

    def portable_logits(self, x: Array) -> Array:
        """Returns the logits in float32 from plain layers, which any back end can compile."""
        network = self.network.clone(fast=False) if hasattr(self.network, "fast") else self.network
        return _infer(network, self.fitted, x[:, np.asarray(self.channels)])

    def fine_tuned(
        self, x: Windows, labels: np.ndarray, settings: Settings, member: Member, *, sfreq: float, classes: int
    ) -> Self:
        """Returns the part after more training. The scaling stays as it is."""
        x = x[:, self.channels]
        if isinstance(self.network, ConvexModel):
            return dataclasses.replace(self, fitted={"variables": self._refit(x, labels, classes)})
        trials = dataclasses.replace(
            trials_from_arrays(x, labels, sfreq=sfreq), class_names=tuple(map(str, range(classes)))
        )
        inputs, rows = with_features(self.network, trials, Windowing(x.shape[2], x.shape[2])), np.arange(len(x))
        member = dataclasses.replace(member, fold=Fold("fine-tuning", rows, rows[:0], rows[:0]), start=self.fitted)
        (outcome,), _ = Job(self.name, inputs, settings, [member]).run(Resources())
        if outcome.diverged_epoch:
            raise UserError(f"Fine-tuning diverged in epoch {outcome.diverged_epoch}. Lower learning_rate.")
        return dataclasses.replace(self, fitted=outcome.fitted)

    def _features(self, x: Windows) -> np.ndarray:
        return in_batches(functools.partial(extract, self.network), x, _BATCH).astype(float)

    def _refit(self, x: Windows, labels: np.ndarray, classes: int) -> calling.Variables:
        """Fits the classifier to the new windows by logistic regression, shrunk towards the old one."""
        features, variables = self._features(x), self.fitted["variables"]
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            vectors: Any = self.network.clone(precomputed=True).apply(variables, features, train=False, method="embed")
            centre = jax.tree.map(jnp.asarray, variables["params"]["classifier"])
            classifier, _ = logistic_regression(vectors, jnp.eye(classes)[labels], jnp.ones(len(x)), 1.0, centre=centre)
        return {**variables, "params": {"classifier": jax.device_get(classifier)}}


def _logits(network: nn.Module, fitted: dict[str, Any], x: np.ndarray, platform: str) -> np.ndarray:
    return in_batches(functools.partial(_compiled_infer(platform), network, fitted), x, _BATCH)


@functools.cache
def _compiled_infer(platform: str) -> Callable[..., Array]:
    return jax.jit(_infer, static_argnums=0, compiler_options=compiler_options(platform))


def _infer(network: nn.Module, fitted: dict[str, Any], x: Array) -> Array:
    if "mean" in fitted:
        x = (x - fitted["mean"][None, :, None]) * (1 / fitted["std"])[None, :, None]
    return calling.infer(network, fitted["variables"], jnp.where(jnp.isfinite(x), x, 0), mask=jnp.isfinite(x))
