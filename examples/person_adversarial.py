"""A network that is trained to forget who it looks at, ablated and compared with two baselines.

python examples/person_adversarial.py DIR runs/adversarial

DIR has a manifest of recordings in which people look at flickering lights, as in Kalunga et al., Neurocomputing, 2016.
It needs pyRiemann. The same command goes on after an interruption.
"""

import os
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from optax import softmax_cross_entropy_with_integer_labels as cross_entropy
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import butter, sosfiltfilt
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

import eegjax

FLICKER_HZ = (13, 17, 21)


class Adversarial(nn.Module):
    """The log spectra of a few learned mixtures of the channels, with one head for the class and one for the person."""

    num_classes: int
    num_people: int
    reversal: float = 0.3

    @nn.compact
    def __call__(self, x, train):
        sources = nn.Dense(4, use_bias=False)(x.swapaxes(1, 2))
        spectrum = jnp.fft.rfft(sources, axis=1)[:, 1 : x.shape[2] // 3]
        power = jnp.log(spectrum.real**2 + spectrum.imag**2 + 1e-3).reshape(len(x), -1)
        power = nn.Dropout(0.5, deterministic=not train)(nn.BatchNorm(not train, momentum=0.9)(power))
        embedding = nn.elu(nn.Dense(32)(power))
        # The same values with the gradient reversed: the head learns the person, and the layers before it unlearn them.
        reversed_gradient = (1 + self.reversal) * jax.lax.stop_gradient(embedding) - self.reversal * embedding
        return {"logits": nn.Dense(self.num_classes)(embedding), "who": nn.Dense(self.num_people)(reversed_gradient)}


def loss(outputs, batch):
    return cross_entropy(outputs["logits"], batch.target) + batch.progress * cross_entropy(outputs["who"], batch.person)


def narrow_bands(x):
    """Returns each channel once around each light's frequency, since a covariance alone does not see frequencies."""
    bands = (butter(2, (hz - 0.5, hz + 0.5), "bandpass", fs=128, output="sos") for hz in FLICKER_HZ)
    return np.concatenate([sosfiltfilt(band, x) for band in bands], axis=1)


def main(source, workdir, epochs=30):
    config, workdir = eegjax.load_config("folder_loso"), Path(workdir)
    config.data.source = source
    optimizer = optax.adamw(3e-3, weight_decay=0.05)
    config.model.name = network = eegjax.Network(Adversarial, loss=loss, optimizer=optimizer, epochs=epochs, patience=5)

    ablation = eegjax.sweep(config, {"model.options.reversal": [0.0, 0.3]}, seeds=3, workdir=workdir / "ablation")
    print(ablation.round(3).to_string(index=False))

    data = eegjax.load_data(config)
    mine = eegjax.evaluate(network, data, protocol="loso", workdir=workdir / "mine")
    pipeline = make_pipeline(FunctionTransformer(narrow_bands), Covariances("oas"), TangentSpace(), SVC())
    riemann = eegjax.evaluate(pipeline, data, protocol="loso", name="pyRiemann")
    comparison = eegjax.compare([mine, riemann, eegjax.evaluate("experts", data, protocol="loso")])
    print(comparison.iloc[:, :10].round(3).to_string(index=False))

    # The first fold's model has not seen the first person.
    points = PCA(2).fit_transform(eegjax.load_model(workdir / "mine", fold=1).embed(data.X))
    people = data.metadata["subject"].factorize()[0]
    figure = Figure((9, 4), layout="constrained")
    for axes, colours, title in zip(figure.subplots(1, 2), (data.y, people), ("By class", "By person"), strict=True):
        axes.scatter(*points.T, c=colours, s=6, cmap="turbo", alpha=0.6)
        axes.set(title=title, xlabel="First principal component", ylabel="Second")
    figure.savefig(workdir / "embeddings.png")
    return ablation, comparison


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    main(*sys.argv[1:3])
