"""The models against vectors computed with the published PyTorch code."""

import jax
import numpy as np
import pytest

from eegjax.models import EEGNet, TSception

TSCEPTION = (
    "temporal_0 temporal_1 temporal_2 temporal_norm scalp hemisphere spatial_norm fusion fusion_norm "
    "hidden_layer classifier"
)
EEGNET = "temporal temporal_norm spatial spatial_norm depthwise pointwise separable_norm classifier"
CASES = {"tsception": (TSception, TSCEPTION), "tsception_odd": (TSception, TSCEPTION), "eegnet": (EEGNet, EEGNET)}


def by_layer(reference, prefix, layers):
    tree = {}
    for key in reference:
        if key.startswith(f"{prefix}/"):
            _, layer, name = key.split("/")
            tree.setdefault(layers.split()[int(layer[:2])], {})[name] = reference[key]
    return tree


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_matches_reference(shared, train_pass, name, fast):
    with np.load(shared / "reference" / f"{name}.npz") as file:
        reference = dict(file)
    network, layers = CASES[name]
    model, x = network(num_classes=3, sfreq=128, dropout_rate=0.0, fast=fast), reference["x"]
    variables = {"params": by_layer(reference, "params", layers), "batch_stats": by_layer(reference, "stats", layers)}
    shapes = jax.eval_shape(lambda: model.init(jax.random.key(0), x, train=False))
    assert jax.tree.map(np.shape, shapes) == jax.tree.map(np.shape, variables)

    logits = jax.jit(lambda: model.apply(variables, x, train=False))()
    np.testing.assert_allclose(logits, reference["logits_eval"], rtol=0, atol=1e-5)

    actual = train_pass(model, variables, x, reference["labels"])
    expected = {
        "logits": reference["logits_train"],
        "loss": reference["loss"],
        "grads": by_layer(reference, "grads", layers),
        "stats": by_layer(reference, "stats_after", layers),
    }
    jax.tree.map_with_path(
        lambda path, want, got: np.testing.assert_allclose(got, want, rtol=1e-4, atol=1e-5, err_msg=str(path)),
        expected,
        {key: actual[key] for key in expected},
    )
