import flax.linen as nn
import jax
import numpy as np
import pytest
import scipy.special

from eegjax.methods.network.feed import Batches
from eegjax.methods.network.gather import Signal
from eegjax.methods.network.steps import Constants
from eegjax.methods.network.training import NetworkMethod
from eegjax.models.base import EEGModel
from eegjax.models.layers import Dense


class Linear(EEGModel):
    @nn.compact
    def __call__(self, x, *, train, valid=None):
        return Dense(3, use_bias=False, name="layer")(x.reshape(len(x), -1))


class Constrained(Linear):
    max_norms = {"layer": 0.5}  # noqa: RUF012


@pytest.mark.parametrize("model", [Linear(3), Constrained(3)])
def test_steps_equal_adam_by_hand(model):
    generator = np.random.default_rng(0)
    signal = generator.standard_normal((40, 2), "f")
    scaling = {"mean": np.array([0.5, -1], "f"), "std": np.array([2, 3], "f")}
    constants = Constants(np.array([1, 2], np.uint32), scaling, np.float32(0.05), np.float32(0.3))
    valid = np.arange(16).reshape(4, 4) < 10
    batches = Batches(
        generator.integers(0, 35, (4, 4)), generator.integers(0, 3, (4, 4)), 0 * valid, 0 * valid, valid, 3
    )
    method = NetworkMethod(model, window_shape=(2, 5), num_classes=3, label_smoothing=0.1)
    state = method.init(constants)

    weight, first, second = np.array(state.variables["params"]["layer"]["weight"], float), 0, 0
    scaled = (signal - scaling["mean"]) / scaling["std"]
    for step in range(3):
        x = np.stack([scaled[start : start + 5].T.ravel() for start in batches.starts[step, valid[step]]])
        targets = 0.9 * np.eye(3)[batches.labels[step, valid[step]]] + 0.1 / 3
        gradient = (scipy.special.softmax(x @ weight.T, axis=1) - targets).T @ x / len(x) + 0.3 * weight
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        weight -= 0.05 * first / (1 - 0.9 ** (step + 1)) / (np.sqrt(second / (1 - 0.999 ** (step + 1))) + 1e-8)
        if isinstance(model, Constrained):
            weight *= np.minimum(1, 0.5 / np.linalg.norm(weight, axis=1, keepdims=True))

    state = jax.jit(method.epoch)(Signal(signal, 5), constants, state, batches, 1)
    assert (state.step, state.windows_seen) == (3, 10)
    np.testing.assert_allclose(state.variables["params"]["layer"]["weight"], weight, atol=1e-5)


def test_the_rate_falls_for_100_epochs_and_then_rises():
    rate = NetworkMethod(Linear(3)).rate
    with jax.enable_x64():
        rates = rate(Constants(None, {}, 1.0, 0.0), np.array([1, 51, 101, 151, 201]))
    np.testing.assert_allclose(rates, [1, 0.5, 0, 0.5, 1], atol=1e-12)
