"""A user's NNX module, against its twin in Linen."""

import jax.numpy as jnp
import optax
import pytest

import eegjax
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
