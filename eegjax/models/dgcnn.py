"""DGCNN."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from eegjax.models.base import EEG, Logits
from eegjax.models.layers import BatchNorm, Dense, Valid
from eegjax.models.spectral import SpectralModel


class DGCNN(SpectralModel):
    """A graph convolution of differential entropy over channels, on a graph that is learned.

    Song, Zheng, Song and Cui, "EEG emotion recognition using dynamical graph convolutional neural networks", IEEE
    Transactions on Affective Computing, 2018.

    Departures from the paper: each band is batch-normalised first; the Laplacian's largest eigenvalue is taken to be
    2; from EEG, entropies come from one tapered spectrum per window, are not smoothed over time, and end at 45 Hz.
    """

    dropout_rate: float = 0.5
    graph_features: int = 64
    hidden: int = 256
    adapt: bool = False

    paper: ClassVar[str] = "Song et al., IEEE Trans. Affect. Comput., 2018"

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        bands = self._features(x).swapaxes(1, 2)
        x = BatchNorm(bands.shape[1], name="norm")(bands, train=train, valid=valid).swapaxes(1, 2)

        adjacency = nn.relu(self.param("adjacency", nn.initializers.uniform(0.5), (x.shape[1], x.shape[1])))
        scale = jax.lax.rsqrt(adjacency.sum(1) + 1e-10)
        laplacian = -scale[:, None] * adjacency * scale[None]  # Normalised, less the identity: rescaled to [-1, 1].
        chebyshev_terms = jnp.concatenate([x, jnp.einsum("cd,bdf->bcf", laplacian, x)], axis=2)
        x = nn.relu(Dense(self.graph_features, name="graph")(chebyshev_terms))

        x = Dense(self.hidden, name="hidden_layer")(x.reshape(len(x), -1))
        return Dense(self.num_classes, name="classifier")(nn.Dropout(self.dropout_rate, deterministic=not train)(x))
