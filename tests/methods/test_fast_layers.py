"""A user's convolutional network in the trainer, against a plain Flax loop."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import eegjax
from eegjax.methods.network.training import NetworkMethod
from eegjax.models import EEGNet
from tests.methods.test_own_network import assert_close, cross_entropy, fit, plain_loop, prepared, with_start
from tests.methods.test_own_network import study as study


class ConvNet(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(not train, momentum=0.8, name="norm")(
            nn.Conv(4, (1, 9), use_bias=False, name="time")(x[..., None])
        )
        x = nn.Conv(8, (4, 1), padding="VALID", feature_group_count=4, name="space")(x)
        x = nn.max_pool(nn.avg_pool(nn.elu(x), (1, 4), (1, 4)), (1, 3), (1, 2))
        return nn.Dense(self.num_classes, name="last")(x.reshape(len(x), -1))


class Cube(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Conv(self.num_classes, (2, 2, 2))(x.reshape(len(x), 2, 2, -1, 1)).mean((1, 2, 3))


class MyEEGNet(EEGNet):
    pass


def loss(outputs, batch):
    return cross_entropy(outputs, batch.target)


@pytest.mark.parametrize(
    ("switch", "width"), [(None, 1), (None, 2), ("EEGJAX_KERNELS", 1), ("EEGJAX_KERNELS", 2), ("EEGJAX_FAST_LAYERS", 1)]
)
def test_training_equals_a_plain_loop(switch, width, study, members, compiler, monkeypatch):
    if switch:
        monkeypatch.setenv(switch, "0")
    members, optimizer = with_start(members[:2], ConvNet(2)), optax.sgd(0.05, momentum=0.9)
    results = fit(eegjax.Network(ConvNet, loss=loss, optimizer=optimizer), study, members, width=width, devices=1)
    for member, fitted in zip(members, results, strict=True):
        assert_close(fitted.learned["variables"], plain_loop(ConvNet(2), loss, optimizer, study, member))
        assert fitted.details["kernel"] == (not switch)


def on_devices(module, study, members, **options):
    network, feed = prepared(eegjax.Network(module, options=options), study, members)[0].on_devices(study, members)
    return network.fast_layers, feed.layout.stepwise


def test_steps_share_a_loop_unless_a_convolution_is_left(study, members, compiler, monkeypatch):
    assert on_devices(ConvNet, study, members) == ("kernel", False)
    assert on_devices(Cube, study, members)[1]
    assert on_devices("eegnet", study, members) == (False, False)
    assert on_devices(MyEEGNet, study, members, fast=False) == (False, True)
    monkeypatch.setenv("EEGJAX_FAST_LAYERS", "off")
    assert on_devices(ConvNet, study, members) == (False, True)


def test_a_trained_model_predicts_with_fast_layers_and_exports_plain_ones(tmp_path):
    draw = np.random.default_rng(0)
    x, metadata = draw.standard_normal((48, 4, 64), "f"), {"subject": np.arange(48) // 16}
    data = eegjax.from_arrays(x, draw.integers(2, size=48), metadata, sfreq=128)
    eegjax.evaluate(eegjax.Network(ConvNet, epochs=1), data, protocol="loso", workdir=tmp_path / "run")
    model = eegjax.load_model(tmp_path / "run", fold=1)
    variables = model.variables
    scaling = variables.pop("scaling")
    scaled = (x - scaling["mean"][None, :, None]) / scaling["std"][None, :, None]
    expected = jax.nn.softmax(ConvNet(2).apply(variables, scaled, train=False))
    assert_close(model.predict_proba(x), expected)
    assert model.embed(x).shape == (48, 56)

    model.export(tmp_path / "model.jax", platforms=["cpu", "tpu"])
    exported = jax.export.deserialize((tmp_path / "model.jax").read_bytes())
    assert_close(exported.call(x), expected)
    (part,) = model._predictors
    program = jax.make_jaxpr(lambda x: NetworkMethod.logits(part.model.on_this_device(), part.learned, x))(
        jnp.asarray(x)
    )
    assert "convolution" in exported.mlir_module() and "conv_general_dilated" not in str(program)
