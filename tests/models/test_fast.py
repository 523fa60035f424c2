"""The fast layers against the plain ones, at sizes that the reference vectors do not cover."""

import functools

import jax
import numpy as np
import pytest

from eegjax.compiling import model_options
from eegjax.models import CNN1D, LSTM, DeepConvNet, EEGNet, ShallowConvNet, TSception
from eegjax.models.fast import accelerators
from eegjax.models.fast.winograd import correlate_3x3
from eegjax.models.layers import Conv, Dropout, max_pool


def random_variables(model, x):
    shapes = jax.eval_shape(lambda: model.init(jax.random.key(0), x, train=False))
    generator = np.random.default_rng(1)
    return {
        "params": jax.tree.map(lambda leaf: generator.uniform(-0.4, 0.4, leaf.shape).astype("f"), shapes["params"]),
        "batch_stats": jax.tree.map(lambda leaf: np.ones(leaf.shape, "f"), shapes.get("batch_stats", {})),
    }


def assert_same(actual, expected, tolerance=2e-4):
    def check(path, got, want):
        np.testing.assert_allclose(got, want, rtol=0, atol=tolerance * np.abs(want).max() + 2e-6, err_msg=str(path))

    jax.tree.map_with_path(check, actual, expected)


@pytest.mark.parametrize(
    ("network", "sfreq", "channels", "samples"),
    [
        (EEGNet, 128, 1, 27),
        (EEGNet, 250, 5, 301),  # A filter of odd length.
        (TSception, 128, 3, 71),
        (TSception, 100, 7, 133),
        (ShallowConvNet, 100, 3, 101),
        (DeepConvNet, 100, 3, 251),
        (DeepConvNet, 128, 30, 244),
        (CNN1D, 128, 70, 11),
        (LSTM, 128, 3, 11),
    ],
)
def test_fast_equals_plain_with_padding(train_pass, network, sfreq, channels, samples):
    x = np.random.default_rng(0).standard_normal((7, channels, samples), "f")
    labels, valid = np.arange(7) % 3, np.arange(7) < 5
    plain, *others = (
        network(num_classes=3, sfreq=sfreq, dropout_rate=0.0, fast=fast) for fast in (False, True, "accelerator")
    )
    variables = random_variables(plain, x)
    expected = train_pass(plain, variables, x[:5], labels[:5])
    x[5:] *= 1000
    for model in (plain, *others):
        actual = train_pass(model, variables, x, labels, valid)
        assert not np.any(actual["d_x"][5:])
        assert_same(actual | {"logits": actual["logits"][:5], "d_x": actual["d_x"][:5]}, expected)


@pytest.mark.parametrize("network", [EEGNet, TSception])
def test_statistics_survive_an_offset_of_thousands(network):
    x = 4000 + 20 * np.random.default_rng(0).standard_normal((4, 6, 256), "f")
    variables = random_variables(network(num_classes=3), x)

    def statistics(fast):
        model = network(num_classes=3, dropout_rate=0.0, fast=fast)
        return jax.jit(lambda x: model.apply(variables, x, train=True, mutable=["batch_stats"])[1])(x)

    assert_same([statistics(True), statistics("accelerator")], [statistics(False)] * 2)


def test_winograd_equals_a_convolution_at_odd_sizes():
    generator = np.random.default_rng(0)
    x, weight = generator.standard_normal((2, 5, 3, 13), "f"), generator.standard_normal((6, 5, 3, 3), "f")

    def value_and_gradients(correlate):
        y, pull_back = jax.vjp(correlate, x, weight)
        return y, pull_back(jax.numpy.sin(y))

    expected = value_and_gradients(lambda x, weight: jax.lax.conv(x, weight, (1, 1), "SAME"))
    assert_same(jax.jit(lambda: value_and_gradients(correlate_3x3))(), expected, tolerance=2e-5)


@pytest.mark.parametrize(("stride", "dilation", "samples"), [(2, 8, 601), (1, 1, 129), (3, 2, 7)])
def test_a_banded_product_equals_a_convolution_of_one_feature(stride, dilation, samples):
    conv = Conv(1, 3, (1, 5), strides=(1, stride), dilation=(1, dilation), padding=(0, 2 * dilation))
    x = np.random.default_rng(0).standard_normal((2, 1, 3, samples), "f")

    def value_and_gradients(convolve):
        def apply(variables, x):
            return conv.apply(variables, x, method=lambda conv, x: convolve(x, conv))

        y, pull_back = jax.vjp(apply, conv.init(jax.random.key(0), x), x)
        return y, pull_back(jax.numpy.sin(y))

    both = accelerators.convolve, lambda x, conv: conv(x)
    assert_same(*jax.jit(lambda: list(map(value_and_gradients, both)))(), tolerance=2e-5)


def test_max_pool_gives_a_tie_to_the_first():
    x = np.array([1, 3, 3, -2, -5, -4, 9], "f")
    pooled, pull_back = jax.vjp(lambda x: max_pool(x, 3), x)
    assert pooled.tolist() == [3, -2]
    assert pull_back(np.array([10, 20], "f"))[0].tolist() == [0, 10, 0, 20, 0, 0, 0]


def test_gradients_do_not_depend_on_how_the_compiler_rounds(train_pass):
    """Unoptimised code rounds the pools' inputs in two ways, for which `max` itself has no gradient."""
    x, labels = np.random.default_rng(0).standard_normal((7, 3, 251), "f"), np.arange(7) % 3
    model = DeepConvNet(num_classes=3, sfreq=100, dropout_rate=0.0, fast=False)
    arguments = random_variables(model, x), x[:5], labels[:5]
    unoptimised = train_pass.lower(model, *arguments).compile(model_options(jax.devices()[0], light=True))
    assert_same(unoptimised(*arguments), train_pass(model, *arguments))


@pytest.mark.parametrize("as_factors", [False, True])
@pytest.mark.parametrize("rate", [0.5, 0.25, 0.3])
def test_dropout_drops_independently_at_its_rate(rate, as_factors):
    apply = functools.partial(Dropout(rate).apply, {}, rngs={"dropout": jax.random.key(0)})
    y = apply(2, 3, 50, 333, method="factors") if as_factors else apply(np.ones((300, 333), "f"), train=True)
    y = np.reshape(y, (300, 333))
    dropped = np.asarray(y) == 0
    np.testing.assert_allclose(y[~dropped], 1 / (1 - rate), rtol=1e-6)
    assert dropped.mean() == pytest.approx(rate, abs=0.005)
    for neighbours in (dropped[1:] & dropped[:-1], dropped[:, 1:] & dropped[:, :-1]):
        assert neighbours.mean() == pytest.approx(rate**2, abs=0.005)
