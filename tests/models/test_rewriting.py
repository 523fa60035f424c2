"""The fast layers of users' networks, against `lax` and against the networks as they are written."""

import functools

import flax.linen as nn
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import eegjax
from benchmarks import plain_networks
from eegjax.models import calling
from eegjax.models.fast.kernel_rules import noise, with_gradients
from eegjax.models.rewriting.interpreter import operations, rewritten

SLOW = {"conv_general_dilated", "reduce_window_sum", "reduce_window_max", "select_and_scatter_add"}


@pytest.fixture(params=[True, "kernel"])
def form(request):
    if request.param == "kernel":
        request.getfixturevalue("compiler")
    return request.param


def in_form(form, function):
    return lambda *arguments: rewritten(form, lambda: function(*arguments))


def slow_operations(function, *arguments):
    return SLOW & set(operations(jax.make_jaxpr(function)(*arguments).jaxpr))


def assert_close(found, expected, tolerance=2e-5):
    """Compares to a share of the largest value."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        one, other = np.asarray(one, float), np.asarray(other, float)
        np.testing.assert_allclose(
            one, other, rtol=0, atol=tolerance * np.abs(other[np.isfinite(other)]).max(initial=0)
        )


def check(
    form, function, *arguments, lift=lambda function: function, leaves=frozenset(), tolerance=2e-5, reference=None
):
    """Asserts the same values and gradients, and that no slow operation is left but these."""
    one, other = (
        functools.partial(with_gradients, lift(each)) for each in (in_form(form, function), reference or function)
    )
    assert slow_operations(other, *arguments) and slow_operations(one, *arguments) == leaves
    assert_close(jax.jit(one)(*arguments), jax.jit(other)(*arguments), tolerance)


def random_convolution(seed):
    """Returns a convolution, its reference, and arguments for two members. Some are long, and some are wide."""
    draw = np.random.default_rng(seed)
    rank = 1 + seed % 2

    def each(low, high):
        return [int(number) for number in draw.integers(low, high, rank)]

    groups, inputs, outputs = (int(draw.choice(sizes)) for sizes in ([1, 1, 2, 5], [1, 1, 3, 9], [1, 2, 7, 13]))
    taps, strides, dilation, batch, spare = each(1, 6), each(1, 4), each(1, 4), int(draw.integers(1, 20)), each(3, 12)
    spread = each(1, 4) if seed % 5 == 0 else [1] * rank
    padding = list(zip(each(-1, 5), each(-1, 5), strict=True))
    if seed % 8 in (2, 3):
        taps[-1], dilation[-1], spare[-1] = (int(draw.integers(20, 70)), 1, 150) if seed % 3 else (3, 90, 150)
    elif seed % 8 in (6, 7):
        groups, inputs, outputs, batch, spread = 1, 33, 35, 16, [1] * rank
        taps[-1], strides[-1], dilation[-1], spare[-1] = 3 + seed // 8 % 2 * 2, 1, 1, 25
    sizes = [(size - 1) * gap + more for size, gap, more in zip(taps, dilation, spare, strict=True)]
    numbers = lax.ConvDimensionNumbers(*(tuple(draw.permutation(rank + 2).tolist()) for _ in range(3)))
    shapes = [batch, groups * inputs, *sizes], [groups * outputs, inputs, *taps]
    shapes = [(2, *np.array(shape)[np.argsort(order)]) for shape, order in zip(shapes, numbers, strict=False)]

    def convolve(x, weight):
        return lax.conv_general_dilated(x, weight, strides, padding, spread, dilation, numbers, groups)

    def reference(x, weight):
        """With a negative padding, XLA reads beyond its arrays in JAX 0.10.2. So this cuts the input itself."""
        if min(map(min, padding)) >= 0:
            return convolve(x, weight)
        widths = [(0, 0, 0)] * 2 + [(*sides, gap - 1) for sides, gap in zip(padding, spread, strict=True)]
        x = lax.pad(x, np.float32(0), [widths[axis] for axis in np.argsort(numbers.lhs_spec)])
        return lax.conv_general_dilated(
            jax.lax.optimization_barrier(x), weight, strides, "VALID", None, dilation, numbers, groups
        )

    return convolve, reference, *noise(*shapes)


@pytest.mark.parametrize("seed", range(32))
def test_a_convolution_is_that_of_lax(form, seed):
    convolve, reference, x, weight = random_convolution(seed)
    axes = [(0, 0), (None, 0), (0, None)][seed % 3]
    arguments = [array if axis == 0 else array[0] for array, axis in zip((x, weight), axes, strict=True)]
    check(form, convolve, *arguments, lift=functools.partial(jax.vmap, in_axes=axes), reference=reference)


@pytest.mark.parametrize("seed", range(20))
def test_a_pool_is_that_of_lax(form, seed):
    draw = np.random.default_rng(seed)
    shape, is_max = draw.integers(1, 7, 3 + seed // 2 % 2), seed % 2
    window, strides, dilation, padding = *np.ones((3, len(shape)), int), np.zeros((len(shape), 2), int)
    for number, axis in enumerate(draw.permutation(len(shape))[: 1 + seed % 3 // 2]):
        window[axis] = 40 if seed % 10 == 4 and not number else draw.integers(2, 9)
        strides[axis] = window[axis] if draw.random() < 0.5 else draw.integers(1, 6)
        dilation[axis] = 1 if is_max or draw.random() < 0.8 else 2  # `lax` has no gradient for a dilated maximum.
        padding[axis] = draw.integers(0, min(window[axis], 3), 2)
        shape[axis] += window[axis] * dilation[axis] + draw.integers(20)

    def pool(x):
        start, join = (-np.inf, lax.max) if is_max else (0.0, lax.add)
        settings = window.tolist(), strides.tolist(), padding.tolist()
        return lax.reduce_window(x, start, join, *settings, window_dilation=dilation.tolist())

    # Whole numbers, so that maxima are tied.
    check(form, pool, noise((2, *shape))[0].round(), lift=jax.vmap)


def test_nan_and_infinity_pass_through_a_max_pool():
    x = np.array([1, np.nan, 3, np.nan, 2, 5, -np.inf, -np.inf, -np.inf, 0, np.inf, 1], "f").reshape(1, -1, 1)
    found = eegjax.accelerate(nn.max_pool)(x, (3,), (3,))
    np.testing.assert_array_equal(found.ravel(), [np.nan, np.nan, -np.inf, np.inf])


def conv(x, weight, padding="SAME", strides=(1, 1), groups=1):
    return lax.conv_general_dilated(x, weight, strides, padding, None, None, ("NHWC", "HWIO", "NHWC"), groups)


@jax.custom_vjp
def clipped_per_example(x):
    return x


clipped_per_example.defvjp(
    lambda x: (x, None), lambda _, d: (d / jnp.sqrt(jnp.square(d).sum((1, 2, 3), keepdims=True)),)
)


@jax.custom_jvp
def rounded_with_centred_slope(x):
    return jnp.round(x)


rounded_with_centred_slope.defjvp(lambda x, d: (rounded_with_centred_slope(*x), d[0] - d[0].mean(2, keepdims=True)))

# What may follow a convolution, given its result (8, 5, 40, 6), and a vector of 6.
BETWEEN = {
    "activations": lambda y, v: nn.elu(y) + nn.gelu(y) * nn.softplus(y) - nn.leaky_relu(y, v[0]) + nn.silu(y),
    "ReLU at zero": lambda y, v: nn.relu(y - lax.stop_gradient(y)) + nn.relu(y),
    "sums": lambda y, v: [y.sum(axes) for axes in [0, 1, 2, 3, (0, 2), (1, 3), (0, 1, 2), (1, 2, 3), None]],
    "layer norm": lambda y, v: jax.nn.standardize(y, axis=-1) * v[None, None, None],
    "group norm": lambda y, v: jax.nn.standardize(y.reshape(8, 5, 4, 10, 2, 3), axis=(1, 3, 5)).reshape(y.shape) * y,
    "repeats": lambda y, v: y.reshape(8, 5, 40, 3, 2) * jnp.broadcast_to(v, y.shape).reshape(2, 4, 5, 40, 6).sum(),
    "dense": lambda y, v: nn.relu(y + y @ jnp.outer(v, v)),
    "masked mean": lambda y, v: y.mean((0, 1, 2), where=(jnp.arange(8) < 5)[:, None, None, None]),
    "counts": lambda y, v: y * (y > 0).sum(2, keepdims=True) / jnp.broadcast_to(v, y.shape).sum(),
    "gate": lambda y, v: y * nn.sigmoid(y.mean((1, 2)) @ jnp.outer(v, v))[:, None, None],
    "dropout": lambda y, v: jnp.where(jax.random.bernoulli(jax.random.key(0), 0.5, y.shape), y, 0),
    "cuts": lambda y, v: jnp.pad(
        jnp.concatenate([y[:, :2, 3:30:2], y[:, 1:, :14]], 1), [(0, 0), (1, 0), (0, 3), (2, 2)]
    ),
    "axes": lambda y, v: [y[:, 2].transpose(2, 0, 1)[None] * 2, y[:, :1].reshape(8, 40, 1, 6), y.reshape(8, 40, 5, 6)],
    "no rule": lambda y, v: [jnp.cumsum(y, 2), nn.softmax(y, 1), y[::-1], jnp.fft.rfft(y, axis=2).real],
    "half precision": lambda y, v: jnp.round(y).astype(jnp.bfloat16).astype(jnp.float32) * y,
    "own gradients": lambda y, v: [clipped_per_example(y), rounded_with_centred_slope(y)],
    "pools": lambda y, v: [nn.avg_pool(y, (2, 3), (1, 3), "SAME", False), nn.max_pool(nn.relu(y), (2, 3), (2, 2))],
}


@pytest.mark.parametrize("name", BETWEEN)
def test_what_follows_a_convolution_gives_the_same(name):
    def layers(x, weight, vector):
        return BETWEEN[name](conv(x, weight) + vector[None, None, None], vector)

    check(True, layers, *noise((8, 5, 40, 2), (1, 3, 2, 6), (6,)), tolerance=5e-4)  # Some gradients nearly cancel.


@pytest.mark.parametrize(
    ("first", "second", "options", "merges"),
    [
        ((1, 9), (6, 1), {}, True),
        ((6, 1), (1, 3), {"strides": (1, 2)}, True),
        ((1, 9), (3, 1), {"strides": (2, 1)}, True),
        ((2, 5), (1, 1), {}, True),
        ((1, 9), (3, 1), {"padding": "SAME"}, False),
        ((1, 9), (6, 2), {}, False),
        ((1, 9), (6, 1), {"strides": (1, 2)}, False),
        ((1, 9), (6, 1), {"groups": 2}, False),
    ],
)
def test_two_convolutions_are_merged_only_where_that_is_the_same(compiler, first, second, options, merges):
    def layers(x, one, other, bias):
        y = conv(x, one, [(0, 0), (first[1] // 4, first[1] // 3)]) + bias
        return conv(y + bias, other, **{"padding": "VALID"} | options)

    arguments = noise((3, 6, 30, 1), (*first, 1, 20), (*second, 20 // options.get("groups", 1), 4), (1, 1, 1, 20))
    check("kernel", layers, *arguments)
    assert jax.jit(in_form("kernel", layers)).lower(*arguments).as_text().count("custom_call") == 2 - merges


def block(x, weight):
    return nn.max_pool(jnp.tanh(conv(x, weight)), (1, 2), padding="SAME")


NESTED = {
    "jit": jax.jit(block),
    "checkpoint": jax.checkpoint(block),
    "scan": lambda x, w: lax.scan(lambda y, _: (block(y, w), y.sum()), x, length=2),
    "cond": lambda x, w: lax.cond(x.sum() < np.inf, block, lambda x, w: x, x, w),
    "vmap": lambda x, w: jax.vmap(conv, (None, 0))(x, jnp.stack([w, -2 * w])),
    "gradient": lambda x, w: jax.grad(lambda x, w: jnp.tanh(conv(x, w, strides=(1, 2))).sum(), (0, 1))(x, w),
}


@pytest.mark.parametrize("name", NESTED)
def test_layers_within_a_transformation_are_fast_too(form, name):
    check(form, NESTED[name], *noise((4, 3, 20, 2), (2, 3, 2, 2)))


def test_derivatives_in_forward_mode_and_of_second_order_are_the_same(form):
    def loss(x, weight):
        looped = lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, block(s[1], weight)), (0, x))[1]
        return jnp.square(looped).sum()

    def curved(x, weight):
        return jnp.square(nn.avg_pool(nn.softplus(conv(x, weight)), (1, 2), (1, 2))).sum()

    x, weight = noise((4, 3, 20, 2), (1, 3, 2, 2))
    for derivative, function in [(jax.jacfwd, loss), (jax.hessian, curved)]:
        assert not slow_operations(in_form(form, function), x, weight)
        assert_close(*(jax.jit(derivative(each, 1))(x, weight) for each in (in_form(form, function), function)))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float64])
def test_other_floats_get_the_product_and_not_the_kernel(dtype):
    with jax.enable_x64():
        arguments = [array.astype(dtype) for array in noise((4, 3, 20, 2), (1, 3, 2, 2))]
        check(
            "kernel", lambda *arrays: conv(*arrays).astype("f"), *arguments, tolerance=8 * float(jnp.finfo(dtype).eps)
        )


def test_what_has_no_rule_runs_as_it_is():
    def layers(x, weight):
        cube = lax.conv(x[:, None], weight[None], (1, 1, 1), "SAME")
        return (
            cube,
            lax.reduce_window(x, -np.inf, lax.max, (1, 1, 40, 1), (1, 1, 1, 1), "VALID"),
            block(x, weight[:, :, :2]),
        )

    check(True, layers, *noise((4, 3, 40, 2), (1, 3, 2, 2)), leaves=SLOW - {"reduce_window_sum"})
    numbers = np.arange(24).reshape(1, 2, 6, 2)
    assert_close(eegjax.accelerate(conv)(numbers, numbers[:, :, :2]), conv(numbers, numbers[:, :, :2]), 0)


def training_pass_of(network, x):
    """Returns the parameters, and the outputs and statistics as a function of them. One example is padding."""
    module, valid = network(3), jnp.arange(len(x)) < len(x) - 1
    variables = jax.jit(calling.initialize, static_argnums=(0, 2))(module, jax.random.key(0), x.shape[1:])
    return variables["params"], lambda params: calling.forward(
        module, variables | {"params": params}, x, valid, jax.random.key(1)
    )


NETWORKS = [plain_networks.EEGNet, plain_networks.TSception, plain_networks.ShallowConvNet, plain_networks.ResNet]


@pytest.mark.parametrize("network", NETWORKS)
def test_a_whole_network_gives_the_same(form, network):
    params, function = training_pass_of(network, noise((16, 4, 130))[0])
    one, other = (functools.partial(with_gradients, each) for each in (in_form(form, function), function))
    assert not slow_operations(one, params)
    (values, gradients), (expected_values, expected) = jax.jit(one)(params), jax.jit(other)(params)
    # A batch norm cancels some gradients to rounding errors, so all are compared on one scale.
    assert_close(*(jax.flatten_util.ravel_pytree(tree)[0] for tree in (gradients, expected)), 1e-4)
    assert_close(*(jax.flatten_util.ravel_pytree(tree)[0] for tree in (values, expected_values)))


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_an_accelerator_gets_products_for_a_cohort(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    params, function = training_pass_of(plain_networks.EEGNet, noise((4, 4, 64))[0])
    cohort = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), params)

    def lowered(function):
        step = jax.jit(jax.vmap(functools.partial(with_gradients, function)))
        return jax.export.export(step, platforms=[platform])(cohort).mlir_module()

    for operation in ("stablehlo.convolution", "stablehlo.reduce_window"):
        assert operation in lowered(function) and operation not in lowered(eegjax.accelerate(function))


def test_accelerate_takes_and_returns_anything_and_can_be_switched_off(monkeypatch):
    def layers(x, weight, *, padding, train):
        return {"y": conv(x, weight, padding) * (2 if train else 1), "name": padding, "nothing": None, "count": 3}

    x, weight = noise((4, 3, 20, 2), (1, 3, 2, 2))
    function = functools.partial(eegjax.accelerate(layers), padding="VALID", train=True)
    found = function(x, weight)
    assert_close(found.pop("y"), 2 * conv(x, weight, "VALID"))
    assert found == {"name": "VALID", "nothing": None, "count": 3} and function.func.__name__ == "layers"
    assert not slow_operations(lambda: function(x, weight)["y"])
    monkeypatch.setenv("EEGJAX_FAST_LAYERS", "0")
    assert slow_operations(lambda: function(x, weight)["y"])


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_accelerate_works_within_shard_map(axis_type):
    mesh = jax.make_mesh((2,), ("member",), (getattr(jax.sharding.AxisType, axis_type),))
    x, weights = noise((4, 3, 20, 2), (2, 1, 3, 2, 2))

    def gradients(wrap):
        loss = wrap(lambda weight: jnp.square(nn.relu(block(x, weight)).mean((1, 2))).sum())
        each = jax.shard_map(jax.vmap(jax.grad(loss)), mesh=mesh, in_specs=jax.P("member"), out_specs=jax.P("member"))
        return jax.jit(each)(jax.device_put(weights, jax.NamedSharding(mesh, jax.P("member"))))

    expected = jax.vmap(jax.grad(lambda weight: jnp.square(nn.relu(block(x, weight)).mean((1, 2))).sum()))(weights)
    assert_close(gradients(eegjax.accelerate), expected)


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_accelerate_works_on_a_batch_that_is_split_over_devices(axis_type):
    mesh = jax.make_mesh((2,), ("batch",), (getattr(jax.sharding.AxisType, axis_type),))
    x, weight = noise((4, 3, 20, 2), (1, 3, 2, 2))

    def forward(x):
        return nn.relu(conv(x, weight)).mean((1, 2))

    with jax.set_mesh(mesh):
        found = jax.jit(eegjax.accelerate(forward))(jax.device_put(x, jax.NamedSharding(mesh, jax.P("batch"))))
    assert_close(found, forward(x))


def random_step(draw, y, earlier):
    """Returns the result of one random operation, which may have other axes."""
    axis, shape = int(draw.integers(y.ndim)), y.shape
    some = tuple(np.flatnonzero(draw.random(y.ndim) < 0.5).tolist())
    thin = [1 if number in some else size for number, size in enumerate(shape)]
    factor = next((factor for factor in (2, 3) if shape[axis] % factor == 0), 1)
    steps = [
        lambda: y * draw.standard_normal(thin, "f") + y.mean(some, keepdims=True),
        lambda: y * jnp.broadcast_to(y.mean(some, keepdims=True), shape).mean(axis, keepdims=True),
        lambda: jnp.where(draw.random(thin) < 0.7, nn.softplus(y), 0.5),
        lambda: y + next(other for other in (*earlier, y) if other.shape == shape),
        lambda: y.transpose(draw.permutation(y.ndim).tolist()),
        lambda: y.reshape(*shape[:axis], factor, -1, *shape[axis + 1 :]),
        lambda: jnp.broadcast_to(y.mean(some, keepdims=True), shape).reshape(
            *shape[:axis], -1, factor, *shape[axis + 1 :]
        ),
        lambda: jnp.expand_dims(y.mean(axis), int(draw.integers(y.ndim))),
        lambda: jnp.concatenate([y, jnp.ones(shape), lax.slice_in_dim(y, 0, None, 2, axis)], axis),
        lambda: y.squeeze(shape.index(1)) if 1 in shape[:-1] else y.reshape(*shape[:axis], -1),
    ]
    return steps[draw.integers(len(steps))]()


@pytest.mark.parametrize("seed", range(12))
def test_random_operations_after_a_convolution_give_the_same(seed):
    def layers(x, weight):
        draw, results = np.random.default_rng(seed), [conv(x, weight)]
        for _ in range(8):
            results.append(random_step(draw, results[-1], results))
        return results

    check(True, layers, *noise((8, 3, 30, 2), (1, 3, 2, 6)), tolerance=5e-4)
