import jax
import jax.numpy as jnp
import optax
import pytest

from eegjax import compiling
from eegjax.methods.network import cohort


@pytest.fixture
def default_emitters(monkeypatch):
    """Makes the trainer generate the code that users get, and returns the options that do so."""
    option = {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 1}
    option = compiling.accepted(option, jax.devices()[0])
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", compiling._CPU_OPTIONS | option)
    cohort.lift_network.cache_clear()
    yield option
    cohort.lift_network.cache_clear()


@pytest.fixture(scope="session")
def train_pass():
    """A compiled training pass: logits, loss, gradients of the weights and of the input, and new statistics."""

    @jax.jit(static_argnums=0)
    def run(model, variables, x, labels, valid=None):
        def loss_of(params, x):
            logits, statistics = model.apply(
                {**variables, "params": params},
                x,
                train=True,
                valid=valid,
                mutable=["batch_stats"],
                rngs={"dropout": jax.random.key(0)},
            )
            loss = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean(where=valid)
            return loss, (logits, statistics.get("batch_stats", {}))

        (loss, (logits, stats)), (grads, d_x) = jax.value_and_grad(loss_of, (0, 1), has_aux=True)(
            variables["params"], jnp.asarray(x)
        )
        if model.fast == "kernel":  # Beside the input's gradient, the weights' would come from the JAX form too.
            grads, (logits, stats) = jax.grad(loss_of, has_aux=True)(variables["params"], jnp.asarray(x))
        return {"logits": logits, "loss": loss, "grads": grads, "d_x": d_x, "stats": stats}

    return run
