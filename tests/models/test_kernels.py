"""The C++ kernels against the plain layers. Their calls are recorded, and then repeated by other builds."""

import functools
import os
import platform
import re
import subprocess
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eegjax.data.cache import cache_root
from eegjax.models import LSTM, DeepConvNet, EEGNet, TSception
from eegjax.models.fast import (
    convolution_kernel,
    direct_kernel,
    eegnet_kernel,
    forms,
    kernels,
    lstm_kernel,
    tsception_kernel,
)
from eegjax.models.fast.kernel_rules import with_gradients
from eegjax.models.layers import Conv
from tests.models.test_fast import assert_same, random_variables
from tests.models.test_rewriting import in_form, random_convolution

pytestmark = pytest.mark.usefixtures("compiler")

KERNELS = {
    module.KERNEL.name: module.KERNEL
    for module in (tsception_kernel, eegnet_kernel, convolution_kernel, lstm_kernel, direct_kernel)
}
SOURCES = Path(kernels.__file__).parent


def training_pass(model, variables, x, valid=None):
    """Returns the logits, the new statistics and the weights' gradients. The input's would take the JAX form."""

    def loss_of(params):
        logits, statistics = model.apply(
            {**variables, "params": params},
            x,
            train=True,
            valid=valid,
            mutable=["batch_stats"],
            rngs={"dropout": jax.random.key(0)},
        )
        return jnp.sin(logits + jnp.arange(len(x))[:, None]).mean(1).mean(where=valid), (logits, statistics)

    gradients, (logits, statistics) = jax.grad(loss_of, has_aux=True)(variables["params"])
    return {"logits": logits, "gradients": gradients, "statistics": statistics}


def random_model(network, seed):
    """Returns a model, and windows of which the last are padding."""
    draw = np.random.default_rng(seed)
    sfreq, batch = float(draw.choice([64, 100, 128, 250])), int(draw.integers(6, 20))
    filters = [int(count) for count in draw.integers(1, 12, 3)]
    options, shortest = {
        EEGNet: ({"temporal_filters": filters[0], "depth": 1 + seed % 3, "separable_filters": 2 * filters[1]}, 0.25),
        TSception: ({"temporal_filters": filters[0], "spatial_filters": filters[1]}, 1.2),
        DeepConvNet: ({}, 2.2),
    }[network]
    shape = batch, int(draw.integers(2, 21)), int(sfreq * (shortest + 1.5 * draw.random() ** 2))
    x, real = draw.standard_normal(shape, "f") + np.float32(0.3), batch - int(draw.integers(3))
    x[real:] *= 1000
    return network(num_classes=3, sfreq=sfreq, dropout_rate=0.0, **options), x, real


def model_case(network, seed):
    model, x, real = random_model(network, seed)
    variables, valid = random_variables(model.clone(fast=False), x), np.arange(len(x)) < real

    def run(fast, x, valid):
        found = training_pass(model.clone(fast=fast), variables, x, valid)
        evaluated = model.clone(fast=fast).apply(variables, x, train=False)
        return found | {"logits": found["logits"][:real], "evaluated": evaluated[:real]}

    return jax.jit(lambda x, valid: run("kernel", x, valid))(x, valid), jax.jit(lambda x: run(False, x, None))(x[:real])


def convolution_case(seed):
    draw = np.random.default_rng(seed)

    def pair(low, high):
        return tuple(int(size) for size in draw.integers(low, high, 2))

    shape = {"size": pair(1, 6), "strides": pair(1, 4), "dilation": pair(1, 3), "padding": pair(0, 5)}
    if seed % 2:  # Toom-Cook's method takes these.
        shape |= {
            "size": (shape["size"][0], 3 if seed % 4 == 1 else 5),
            "strides": (seed % 3 + 1, 1),
            "dilation": (1, 1),
        }
    conv = Conv(*pair(1, 24), **shape)
    x = draw.standard_normal((draw.integers(1, 20), conv.in_features, *pair(9, 24)), "f")
    variables = {"params": random_variables_of(conv, x)}

    def run(apply):
        return with_gradients(
            lambda variables, x: conv.apply(variables, x, method=lambda conv, x: apply(x, conv)), variables, x
        )

    by_kernel = functools.partial(convolution_kernel.convolve, KERNELS["convolution"].library())
    return jax.jit(lambda: (run(by_kernel), run(lambda x, conv: conv(x))))()


def lstm_case(hidden, shape, scale=1):
    """Steps are missing at random, and the first example has none. A large scale saturates the gates."""
    draw = np.random.default_rng(hidden)
    x, mask = scale * draw.standard_normal(shape, "f"), draw.random(shape[::2]) < 0.7
    mask[0] = False
    model = LSTM(num_classes=3, hidden=hidden)
    variables = random_variables(model.clone(fast=False), x)

    def run(fast):
        return with_gradients(functools.partial(model.clone(fast=fast).apply, x=x, train=False, mask=mask), variables)

    return jax.jit(lambda: (run("kernel"), run(False)))()


def direct_case(seed):
    convolve, reference, x, weight = random_convolution(seed)
    return [
        jax.jit(functools.partial(with_gradients, each))(x[0], weight[0])
        for each in (in_form("kernel", convolve), reference)
    ]


def random_variables_of(conv, x):
    shapes, draw = jax.eval_shape(conv.init, jax.random.key(0), x)["params"], np.random.default_rng(1)
    return jax.tree.map(lambda leaf: draw.standard_normal(leaf.shape, "f"), shapes)


CASES = {
    "tsception": [functools.partial(model_case, TSception, seed) for seed in range(4)],
    "eegnet": [functools.partial(model_case, EEGNet, seed) for seed in range(5)],
    "convolution": [
        functools.partial(model_case, DeepConvNet, 0),
        *(functools.partial(convolution_case, seed) for seed in range(10)),
    ],
    # The others are wide enough for the convolution kernel.
    "direct": [functools.partial(direct_case, seed) for seed in range(22) if seed % 8 < 6],
    "lstm": [
        functools.partial(lstm_case, *case)
        for case in [(1, (3, 1, 1)), (32, (16, 20, 30)), (37, (11, 9, 7)), (5, (6, 3, 12), 200)]
    ],
}


@functools.cache
def outcome(name):
    """Returns what each case gave by the kernel and by the plain layers, and the handlers' calls."""
    calls, call = [], kernels.Library.call

    def recording(library, handler, *arguments, results):
        found = call(library, handler, *arguments, results=results)
        jax.debug.callback(lambda *arrays: calls.append((handler, *jax.tree.map(np.array, arrays))), arguments, found)
        return found

    # Batches that fill the widest vectors suit every other build too.
    library = KERNELS[name].load(["c++", "-DLANES=16"], cache_root() / "eegjax_kernels")
    with mock.patch.object(kernels.Library, "call", recording), mock.patch.object(kernels.Kernel, "library") as found:
        found.return_value = library
        pairs = [jax.device_get(case()) for case in CASES[name]]
        jax.effects_barrier()
    return pairs, calls


@pytest.mark.parametrize("name", KERNELS)
def test_values_and_gradients_are_those_of_the_plain_layers(name):
    pairs, calls = outcome(name)
    for found, expected in pairs:
        assert_same(found, expected)
    handlers = re.findall(r"^HANDLER\((\w+)\)", (SOURCES / f"{name}_kernel.cc").read_text(), re.M)
    assert set(handlers) <= {call[0] for call in calls}


# The last flag keeps the room that an earlier call left in a scratch buffer out of bounds.
SANITISED = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-D_GLIBCXX_SANITIZE_VECTOR")
BUILDS = {
    "native": ("-O2", "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"),
    "avx2": ("-O2", "-mavx2", "-mfma"),
    **{f"sanitised-{lanes}": (*SANITISED, f"-DLANES={lanes}", "-Wno-psabi") for lanes in (4, 8, 16)},
}


def regrouped(array, lanes):
    """TSception's arrays, the only ones of five axes or more, have a group for each vector of examples."""
    if array.ndim < 5:
        return array
    parts = np.moveaxis(array.reshape(*array.shape[:-1], -1, lanes), -2, 3)
    return parts.reshape(*array.shape[:2], -1, *array.shape[3:-1], lanes)


def replay(name, compiler, folder, runner=()):
    """Asserts that a build by this command gives every recorded call its recorded results."""
    sources = SOURCES / f"{name}_kernel.cc", Path(__file__).with_name("replay.cc")
    flags = "-std=c++17", "-Wall", "-Werror", "-rdynamic", f"-isystem{jax.ffi.include_dir()}"
    subprocess.run([*compiler, *flags, *sources, "-ldl", "-o", folder / "replay"], check=True)
    lanes = subprocess.run([*runner, folder / "replay", "lanes"], check=False).returncode
    calls = [(call[0], *jax.tree.map(lambda array: regrouped(array, lanes), call[1:])) for call in outcome(name)[1]]
    script = b""
    for handler, arguments, results in calls:
        sizes = [number for array in (*arguments, *results) for number in (array.ndim, *array.shape)]
        script += " ".join(map(str, [f"handle_{handler}", len(arguments), len(results), *sizes])).encode() + b"\n"
        script += b"".join(array.tobytes() for array in arguments)
    # Looking for leaks needs ptrace, which containers may forbid.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run([*runner, folder / "replay"], input=script, capture_output=True, env=environment, check=False)
    assert done.returncode == 0, done.stderr.decode()
    offset = 0
    for handler, _, results in calls:
        for expected in results:
            found = np.frombuffer(done.stdout, expected.dtype, expected.size, offset).reshape(expected.shape)
            offset += expected.nbytes
            if expected.dtype == np.int32:  # Signs, of which rounding may turn one that is next to zero.
                assert (found != expected).mean() < 1e-3
            else:
                assert_same({handler: found}, {handler: expected})


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("name", KERNELS)
def test_other_builds_give_the_same_and_stay_within_their_arrays(name, build, compiler, tmp_path):
    if build == "avx2" and not (platform.system() == "Linux" and "avx2" in Path("/proc/cpuinfo").read_text()):
        pytest.skip("Needs a processor with AVX2.")
    replay(name, [compiler, *BUILDS[build]], tmp_path)


@pytest.mark.parametrize("network", [EEGNet, TSception, DeepConvNet])
def test_nan_reaches_the_result_unless_it_is_in_padding(network):
    model, x = network(num_classes=2, fast="kernel"), np.random.default_rng(0).standard_normal((4, 2, 256), "f")
    variables, valid = random_variables(model, x), np.arange(4) < 3
    run = jax.jit(functools.partial(training_pass, model))

    def is_finite(variables, x):
        found = run(variables, x, valid)
        return [bool(np.isfinite(array).all()) for array in (found["logits"][:3], *jax.tree.leaves(found["gradients"]))]

    x[3, 1, 100] = np.nan
    assert all(is_finite(variables, x))
    for layer in [name for name, params in variables["params"].items() if params["weight"].ndim == 4]:
        broken = jax.tree.map(np.copy, variables)
        broken["params"][layer]["weight"].flat[0] = np.nan
        assert not is_finite(broken, x)[0], layer
    x[2, 1, 100] = np.nan
    assert not is_finite(variables, x)[0]


def test_nan_in_any_weight_of_the_lstm_reaches_the_logits():
    model, x = LSTM(num_classes=2, hidden=3, fast="kernel"), np.ones((1, 2, 2), "f")
    variables, run = random_variables(model, x), jax.jit(functools.partial(model.apply, x=x, train=False))
    for name in variables["params"]["lstm"]:
        for row in range(0, 12, 3):
            broken = jax.tree.map(np.copy, variables)
            broken["params"]["lstm"][name][row] = np.nan
            assert np.isnan(run(broken)).all(), (name, row)


@pytest.mark.parametrize("network", [EEGNet, TSception, LSTM])
def test_the_inputs_gradient_and_vmap_work_with_the_kernel_named(network, train_pass):
    x, labels = np.random.default_rng(0).standard_normal((2, 5, 2, 128), "f"), np.arange(5) % 3
    model, plain = (network(num_classes=3, dropout_rate=0.0, fast=fast) for fast in ("kernel", False))
    variables = random_variables(plain, x[0])
    assert_same(train_pass(model, variables, x[0], labels), train_pass(plain, variables, x[0], labels))
    assert_same(*(jax.jit(jax.vmap(functools.partial(training_pass, form, variables)))(x) for form in (model, plain)))


def test_a_model_by_itself_calls_no_kernel():
    x = np.zeros((16, 2, 256), "f")
    for fast, expected in {None: False, "kernel": True}.items():
        model = TSception(num_classes=2, fast=fast)
        program = jax.make_jaxpr(functools.partial(model.apply, train=False))(random_variables(model, x), x)
        assert ("ffi_call" in str(program)) == expected


@pytest.mark.parametrize("fast", [True, "kernel"])
def test_precomputed_sums_give_the_plain_result(fast):
    model, x, real = random_model(EEGNet, 1)
    variables, valid = random_variables(model, x), np.arange(len(x)) < real - 1
    model = model.clone(fast=fast)
    sums = forms.window_constants(model)(x)

    @jax.jit
    def run(sums):
        return training_pass(model, variables | {forms.WINDOW_CONSTANTS: {"values": sums}}, x, valid)

    found, expected = run(sums), jax.jit(lambda: training_pass(model.clone(fast=False), variables, x, valid))()
    assert_same(*({**result, "logits": result["logits"][: real - 1]} for result in (found, expected)))
    assert not np.allclose(run(2 * sums)["logits"], found["logits"], rtol=1e-7, atol=0), "The sums were not read."
    with pytest.raises(ValueError, match="this batch needs"):
        run(sums[:, :-1])


def test_the_kernels_statistics_survive_an_offset_of_thousands():
    x = 4000 + 20 * np.random.default_rng(0).standard_normal((4, 6, 256), "f")
    for network in (EEGNet, TSception):
        models = [network(num_classes=3, dropout_rate=0.0, fast=fast) for fast in ("kernel", False)]
        variables = random_variables(models[1], x)
        assert_same(*jax.jit(lambda: [training_pass(model, variables, x)["statistics"] for model in models])())  # noqa: B023
