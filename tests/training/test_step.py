import flax.linen as nn
import jax
import numpy as np
import pytest
import scipy.special

from eegjax.models.base import EEGModel
from eegjax.models.layers import Dense
from eegjax.training.network import Batches, Learner, Traits
from eegjax.training.program import Settings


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
    traits = Traits(np.array([1, 2], np.uint32), np.array([0.5, -1], "f"), np.array([2, 3], "f"), np.float32(0.3))
    valid = np.arange(16).reshape(4, 4) < 10
    batches = Batches(generator.integers(0, 35, (4, 4)), generator.integers(0, 3, (4, 4)), valid, 3)
    learner = Learner(model, window_samples=5, num_classes=3, label_smoothing=0.1)
    state = learner.init(traits)

    weight, first, second = np.array(state.variables["params"]["layer"]["weight"], float), 0, 0
    scaled = (signal - traits.mean) / traits.std
    for step in range(3):
        x = np.stack([scaled[start : start + 5].T.ravel() for start in batches.starts[step, valid[step]]])
        targets = 0.9 * np.eye(3)[batches.labels[step, valid[step]]] + 0.1 / 3
        gradient = (scipy.special.softmax(x @ weight.T, axis=1) - targets).T @ x / len(x) + 0.3 * weight
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        weight -= 0.05 * first / (1 - 0.9 ** (step + 1)) / (np.sqrt(second / (1 - 0.999 ** (step + 1))) + 1e-8)
        if isinstance(model, Constrained):
            weight *= np.minimum(1, 0.5 / np.linalg.norm(weight, axis=1, keepdims=True))

    state = jax.jit(learner.train)(signal, traits, state, batches, 0.05)
    assert (state.step, state.windows_seen) == (3, 10)
    np.testing.assert_allclose(state.variables["params"]["layer"]["weight"], weight, atol=1e-5)


def test_the_rate_falls_for_100_epochs_and_then_rises():
    factors = [Settings(epochs=500, batch_size=1).rate_factor(epoch) for epoch in (1, 51, 101, 151, 201)]
    np.testing.assert_allclose(factors, [1, 0.5, 0, 0.5, 1], atol=1e-12)
