"""A user's NNX module, against its twin in Linen."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import eegjax
from tests.methods.test_fast_layers import ConvNet, loss
from tests.methods.test_own_network import TwoHeads, assert_close, check_dropout, fit, prepared, two_losses, with_start
from tests.methods.test_own_network import study as study

# NNX uses JAX's internals, so a new JAX can break it until Flax follows. In the locked environment that is an error:
# tests/trained/test_using.py imports it outright.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)


class NnxTwoHeads(nnx.Module):
    def __init__(self, num_classes, num_people, num_channels, rngs, rate=0.0):
        self.first, self.norm = (
            nnx.Linear(num_channels, 6, use_bias=False, rngs=rngs),
            nnx.BatchNorm(6, momentum=0.8, rngs=rngs),
        )
        self.dropout = nnx.Dropout(rate, rngs=rngs)
        self.last, self.who = nnx.Linear(6, num_classes, rngs=rngs), nnx.Linear(6, num_people, rngs=rngs)

    def __call__(self, x):
        hidden = self.dropout(jnp.tanh(self.norm(self.first(x.std(2)))))
        self.sow(nnx.Intermediate, "activity_loss", 0.05 * jnp.square(hidden).sum(1))
        return {"logits": self.last(hidden), "who": self.who(hidden)}


def test_an_nnx_module_equals_its_linen_twin(study, members):
    members, settings = with_start(members[:2], TwoHeads(2, 4)), {"loss": two_losses, "optimizer": optax.adamw(0.02)}
    linen, twins = (fit(eegjax.Network(kind, **settings), study, members) for kind in (TwoHeads, NnxTwoHeads))
    for one, twin in zip(linen, twins, strict=True):
        assert_close((twin.learned, twin.test_logits, twin.history), (one.learned, one.test_logits, one.history))
    assert not prepared(eegjax.Network(NnxTwoHeads, **settings), study, members)[1]


class OwnKeys(NnxTwoHeads):
    def __init__(self, num_classes, rate):
        super().__init__(num_classes, 4, 4, nnx.Rngs(0), rate)


@pytest.mark.parametrize("kind", [NnxTwoHeads, OwnKeys])
def test_dropout_follows_the_key_in_training_and_is_off_otherwise(kind):
    check_dropout(kind)


class NnxConvNet(nnx.Module):
    def __init__(self, num_classes, rngs, rate=0.0):
        self.time, self.norm = (
            nnx.Conv(1, 4, (1, 9), use_bias=False, rngs=rngs),
            nnx.BatchNorm(4, momentum=0.8, rngs=rngs),
        )
        self.space = nnx.Conv(4, 8, (4, 1), padding="VALID", feature_group_count=4, rngs=rngs)
        self.dropout, self.last = nnx.Dropout(rate, rngs=rngs), nnx.Linear(56, num_classes, rngs=rngs)

    def __call__(self, x):
        x = self.space(self.norm(self.time(x[..., None])))
        x = nnx.max_pool(nnx.avg_pool(nnx.elu(x), (1, 4), (1, 4)), (1, 3), (1, 2))
        return self.last(self.dropout(x).reshape(len(x), -1))


def test_an_nnx_module_gets_fast_layers(study, members, compiler):
    members, settings = with_start(members[:2], ConvNet(2)), {"loss": loss, "optimizer": optax.sgd(0.05)}
    linen, twins = (fit(eegjax.Network(kind, **settings), study, members) for kind in (ConvNet, NnxConvNet))
    for one, twin in zip(linen, twins, strict=True):
        assert_close((twin.learned, twin.test_logits), (one.learned, one.test_logits))
        assert twin.details["kernel"]


@pytest.mark.parametrize("wrapped", ["loss", "module"])
def test_accelerate_keeps_an_nnx_loops_statistics_and_dropout(wrapped):
    x = np.random.default_rng(0).standard_normal((6, 4, 64), "f")

    def train(wrap):
        def objective(model):
            return jnp.square((wrap(model) if wrapped == "module" else model)(x)).mean()

        @nnx.jit
        def step(model, optimizer):
            gradients = nnx.grad(wrap(objective) if wrapped == "loss" else objective)
            optimizer.update(model, gradients(model))

        model = NnxConvNet(2, nnx.Rngs(0), rate=0.5)
        optimizer = nnx.Optimizer(model, optax.sgd(0.05), wrt=nnx.Param)
        for _ in range(3):
            step(model, optimizer)
        state = jax.tree.leaves(nnx.state(model, nnx.Not(nnx.RngKey)))
        return state, "convolution" in step.lower(model, optimizer).as_text()

    (found, is_slow), (expected, was_slow) = train(eegjax.accelerate), train(lambda function: function)
    assert_close(found, expected)
    assert was_slow and not is_slow
