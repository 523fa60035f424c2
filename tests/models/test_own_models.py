from unittest import mock

import flax.linen as nn
import jax
import numpy as np
import pytest

import eegjax
from eegjax.errors import UserError
from eegjax.models import calling, registry


class Mine(nn.Module):
    """Written with Flax's own layers, and with no thought of padding."""

    num_classes: int

    @nn.compact
    def __call__(self, x, train):
        return nn.Dense(self.num_classes)(nn.BatchNorm(use_running_average=not train, momentum=0.5)(x.std(-1)))


class WrongShape(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(7)(x.mean(-1))


@pytest.fixture(autouse=True)
def private_registry():
    with mock.patch.dict(registry.NETWORKS):
        yield


@pytest.mark.parametrize(("how", "protocol"), [("mine", "loto"), (Mine, "loso"), (f"{__name__}:Mine", "trial_kfold")])
def test_an_own_module_trains(how, protocol, tmp_path):
    if how == "mine":
        eegjax.models.register("mine", Mine)
    config = eegjax.load_config("quickstart")
    config.model.name, config.protocol.name = how, protocol
    config.simulation.subjects = 4 if protocol == "loso" else 1
    assert eegjax.train_and_evaluate(config, tmp_path).summary["scores"]["window"]["mean"]["accuracy"] > 0.6


def test_padding_does_not_reach_flaxs_batch_norm():
    model, x = Mine(2), np.random.default_rng(0).standard_normal((5, 3, 8), "f")
    variables = calling.initialize(model, jax.random.key(0), (3, 8))
    logits, statistics = calling.forward(model, variables, x, np.arange(5) < 3, jax.random.key(0))
    expected = model.apply(variables, x[:3], train=True, mutable=["batch_stats"])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), (logits[:3], statistics), expected)


@pytest.mark.parametrize(
    ("model", "message"),
    [(WrongShape, r"must return \(batch, 3\)"), (Mine(3), "not an instance"), ("nowhere:Net", "Python's path")],
)
def test_an_unusable_module_is_explained(model, message, tmp_path):
    config = eegjax.load_config("quickstart")
    config.model.name = model
    with pytest.raises(UserError, match=message):
        eegjax.train_and_evaluate(config, tmp_path)


def test_a_shipped_model_cannot_be_replaced():
    with pytest.raises(UserError, match="another name"):
        eegjax.models.register("eegnet", Mine)
