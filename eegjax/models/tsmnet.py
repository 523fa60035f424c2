"""TSMNet."""

import math
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models import spd
from eegjax.models.base import EEG, EEGModel, Logits, Params, block
from eegjax.models.layers import Conv, Dense, Rows, Valid, at_least, zero_padding

_SMALLEST_EIGENVALUE = 1e-4

Basis = Float[Array, "filter subspace"]


class TSMNet(EEGModel):
    """Learned filters, the covariance of their outputs, its normalised logarithm, and a linear classifier.

    Kobler, Hirayama, Zhao and Kawanabe, "SPD domain-specific batch normalization to crack interpretable unsupervised
    domain adaptation in EEG", NeurIPS, 2022. With `model.adapt`, each session is a domain with statistics of its own.

    Departures from the authors' code: all is float32; a training batch is normalised by its own statistics, without a
    schedule of momenta; the subspace is made orthonormal again after Adam's step, in place of a Riemannian Adam; it is
    no larger than the number of filtered channels; and the filter scales with the rate.
    """

    temporal_filters: int = 4
    spatial_filters: int = 40
    subspace: int = 20
    adapt: bool = False

    paper: ClassVar[str] = "Kobler et al., NeurIPS, 2022"
    cancelled_biases: ClassVar[tuple[str, ...]] = ("temporal", "spatial")
    splits_batches: ClassVar[bool] = False

    @nn.nowrap
    def constrain(self, params: Params) -> Params:
        """Returns the parameters with the nearest orthonormal basis of the subspace."""
        basis = params["basis"]
        return {**params, "basis": basis @ spd.power(basis.T @ basis, -0.5)}

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        length = self._samples(25, at=250)
        self._require(x, samples=length)
        size = min(self.subspace, self.spatial_filters, self.temporal_filters * x.shape[1])
        temporal = Conv(1, self.temporal_filters, (1, length), name="temporal")
        spatial = Conv(self.temporal_filters, self.spatial_filters, (x.shape[1], 1), name="spatial")
        basis = self.param("basis", nn.initializers.uniform(1), (self.spatial_filters, size))

        x = jnp.pad(zero_padding(x, valid), [(0, 0), (0, 0), ((length - 1) // 2, length // 2)], "reflect")
        x = self.filter_and_project(x, temporal, spatial, basis)
        x = spd.of_eigenvalues(lambda values: at_least(values, _SMALLEST_EIGENVALUE), x @ x.mT / x.shape[2])
        x = spd.LogBatchNorm(name="norm")(x, train=train, valid=valid)

        # The diagonal, then the entries below it, weighted for their mirror images above it.
        below = x[:, *np.tril_indices(size, -1)] * math.sqrt(2)
        return Dense(self.num_classes, name="classifier")(jnp.concatenate([x.diagonal(0, 1, 2), below], axis=1))

    @block
    def filter_and_project(self, x: EEG, temporal: Conv, spatial: Conv, basis: Basis) -> Rows:
        """Returns the filters' outputs in the subspace, less their means over time."""
        x = jnp.einsum("os,bot->bst", basis, spatial(temporal(x[:, None]))[:, :, 0])
        return x - x.mean(2, keepdims=True)
