"""The models against vectors computed with the published PyTorch code."""

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from eegjax import models
from eegjax.errors import UserError
from eegjax.models.fast.forms import runs_kernel

TSCEPTION = (
    "temporal_0 temporal_1 temporal_2 temporal_norm scalp hemisphere spatial_norm fusion fusion_norm "
    "hidden_layer classifier"
)
EEGNET = "temporal temporal_norm spatial spatial_norm depthwise pointwise separable_norm classifier"
DEEP = "temporal spatial norm_0 conv_1 norm_1 conv_2 norm_2 conv_3 norm_3 classifier"
CHANNELNET = " ".join(
    [f"{kind}_{i}_norm {kind}_{i}" for kind in ("temporal", "spatial") for i in range(4)]
    + [f"residual_{i}a residual_{i}a_norm residual_{i}b residual_{i}b_norm down_{i}_norm down_{i}" for i in range(2)]
    + ["final_norm final hidden_layer classifier"]
)
CASES = {
    "tsception": (models.TSception(3, dropout_rate=0.0), TSCEPTION),
    "tsception_odd": (models.TSception(3, dropout_rate=0.0), TSCEPTION),
    "eegnet": (models.EEGNet(3, dropout_rate=0.0), EEGNET),
    "deepconvnet": (models.DeepConvNet(3, dropout_rate=0.0), DEEP),
    "shallowconvnet": (models.ShallowConvNet(3, dropout_rate=0.0), "temporal spatial norm classifier"),
    "syncnet": (models.SyncNet(3, filters=4), "classifier"),
    "channelnet": (
        models.ChannelNet(3, dropout_rate=0.0, temporal_filters=3, spatial_filters=5, hidden=16),
        CHANNELNET,
    ),
}
# What EEGain's state_dict calls the layers, in order of execution.
EEGAIN_NAMES = {
    "tsception": "tsception1.0 tsception2.0 tsception3.0 BN_t sception1.0 sception2.0 BN_s fusion_layer.0 BN_fusion "
    "fc.0 fc.3",
    "eegnet": "blocks.0.0 blocks.0.1 blocks.0.2 blocks.0.3 blocks.1.0 blocks.1.1 blocks.1.2 classifierBlock.0",
    "shallowconvnet": "firstLayer.0 firstLayer.1 firstLayer.2 lastLayer",
    "deepconvnet": " ".join(
        f"allButLastLayers.{n}" for n in ["0.0", "0.1", "0.2", "1.0.1", "1.0.2", "1.1.1", "1.1.2", "1.2.1", "1.2.2"]
    )
    + " lastLayer.0",
}


def load(shared, name):
    with np.load(shared / "reference" / f"{name}.npz") as file:
        return dict(file)


def by_layer(reference, prefix, layers):
    tree = {}
    for key in reference:
        if key.startswith(f"{prefix}/"):
            _, layer, name = key.split("/")
            tree.setdefault(layers.split()[int(layer[:2])] if layer[0].isdigit() else layer, {})[name] = reference[key]
    return tree


def state_dict(reference, layers):
    state = flatten_dict(by_layer(reference, "params", layers), sep=".")
    for layer, statistics in by_layer(reference, "stats", layers).items():
        state |= {f"{layer}.running_{name}": value for name, value in statistics.items()}
        state[f"{layer}.num_batches_tracked"] = np.array(7)
    return dict(sorted(state.items()))


def evaluate(model, variables, x, options):
    return jax.jit(lambda variables, x: model.apply(variables, x, train=False), compiler_options=options)(variables, x)


@pytest.mark.parametrize("name", CASES)
def test_torch_weights_give_the_reference_logits(shared, default_emitters, name):
    reference, (model, layers) = load(shared, name), CASES[name]
    state = state_dict(reference, EEGAIN_NAMES.get(name.removesuffix("_odd"), layers))
    variables = models.load_torch_weights(model, state, window_shape=reference["x"].shape[1:])
    logits = evaluate(model, variables, reference["x"], default_emitters)
    np.testing.assert_allclose(logits, reference["logits_eval"], rtol=0, atol=1e-5)


def test_weights_that_do_not_fit_are_refused(shared):
    model, state = CASES["eegnet"][0], state_dict(load(shared, "eegnet"), EEGAIN_NAMES["eegnet"])
    for wrong, shape, message in [
        (state, (15, 256), "has the shape"),
        (state | {"extra.weight": 0}, (14, 256), "no place for the weights extra.weight"),
        ({key: state[key] for key in list(state)[1:]}, (14, 256), "have no 'blocks.0.0.weight'"),
    ]:
        with pytest.raises(UserError, match=message):
            models.load_torch_weights(model, wrong, window_shape=shape)


FORMS = [(name, fast) for name in CASES for fast in (False, True, "accelerator")]
FORMS += [(name, "kernel") for name in ("tsception", "eegnet", "deepconvnet", "channelnet")]


@pytest.mark.parametrize(("name", "fast"), FORMS)
def test_matches_reference(shared, train_pass, default_emitters, request, name, fast):
    reference, (model, layers) = load(shared, name), CASES[name]
    assert fast != "kernel" or (request.getfixturevalue("compiler") and runs_kernel(model.clone(fast=fast)))
    model, x = model.clone(fast=fast), reference["x"]
    variables = {"params": by_layer(reference, "params", layers)}
    if statistics := by_layer(reference, "stats", layers):
        variables["batch_stats"] = statistics
    shapes = jax.eval_shape(lambda: model.init(jax.random.key(0), x, train=False))
    assert jax.tree.map(np.shape, shapes) == jax.tree.map(np.shape, variables)

    logits = evaluate(model, variables, x, default_emitters)
    np.testing.assert_allclose(logits, reference["logits_eval"], rtol=0, atol=1e-5)

    arguments = variables, x, reference["labels"]
    actual = train_pass.lower(model, *arguments).compile(default_emitters)(*arguments)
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
