"""Which form replaces a model's block, and when a kernel gives way to the JAX form."""

import ast
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eegjax.errors import UserError
from eegjax.models import LSTM, ATCNet, ChannelNet, DeepConvNet, EEGNet, TSception
from eegjax.models.fast import forms
from tests.models.test_fast import assert_same, random_variables

WITH_KERNELS = [EEGNet, ATCNet, TSception, DeepConvNet, ChannelNet, LSTM]
X = np.random.default_rng(0).standard_normal((3, 4, 256), "f")


def program(model, variables, x, **arguments):
    return str(jax.make_jaxpr(functools.partial(model.apply, train=False, **arguments))(variables, x))


def test_no_model_with_forms_imports_them():
    for module in {inspect.getmodule(block) for block in forms.FORMS}:
        imports = [node for node in ast.walk(ast.parse(inspect.getsource(module))) if isinstance(node, ast.ImportFrom)]
        assert not [node.module for node in imports if node.module.startswith("eegjax.models.fast")], module


def test_the_device_decides_the_form_unless_the_user_has(compiler):
    model = EEGNet(num_classes=2)
    assert forms.for_device(model, "tpu", batch=16).fast == "accelerator"
    assert forms.for_device(model, "cpu", batch=16).fast == "kernel"
    assert forms.for_device(model, "cpu").fast is True
    assert forms.for_device(model.clone(fast=False), "cpu", batch=16).fast is False
    with pytest.raises(UserError, match="fast is 'gpu'"):
        random_variables(model.clone(fast="gpu"), X)


def test_a_block_that_a_subclass_overrides_is_not_replaced():
    class Doubled(EEGNet):
        def conv_blocks(self, x, *arguments, **mode):
            return 2 * super().conv_blocks(x, *arguments, **mode)

    model, variables = Doubled(num_classes=2, fast="kernel"), random_variables(EEGNet(num_classes=2), X)
    assert not forms.runs_kernel(model) and forms.window_constants(model) is None
    assert program(model, variables, X) == program(model.clone(fast=False), variables, X)


@pytest.mark.parametrize("network", [EEGNet, ATCNet])
def test_a_subclass_that_changes_the_windows_gets_no_precomputed_sums(network):
    class Scaled(network):
        def __call__(self, x, *, train, valid=None, sums=None):
            return super().__call__(2 * x, train=train, valid=valid, sums=sums)

    assert forms.window_constants(network(num_classes=2)) and forms.window_constants(Scaled(num_classes=2)) is None
    assert random_variables(Scaled(num_classes=2), X)


@pytest.mark.parametrize("network", WITH_KERNELS)
def test_a_kernel_takes_only_float32(network, compiler):
    model = network(num_classes=2, fast="kernel")
    variables = random_variables(model, X)
    narrow = jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), variables)
    assert "ffi_call" in program(model, variables, X)
    assert program(model, narrow, X) == program(model.clone(fast=True), narrow, X)
    with jax.enable_x64():
        assert program(model, variables, X) == program(model.clone(fast=True), variables, X)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16, np.int16, np.float64])
@pytest.mark.parametrize("network", [EEGNet, TSception, DeepConvNet])
def test_windows_of_other_types_give_the_plain_logits(network, dtype, compiler):
    model, x = network(num_classes=2, fast="kernel"), np.round(4 * X)  # Every type holds these exactly.
    variables = random_variables(model, x)
    expected = jax.jit(functools.partial(model.clone(fast=False).apply, train=False))(variables, x)
    with jax.enable_x64(dtype == np.float64):
        assert "ffi_call" not in program(model, variables, x.astype(dtype))
        assert_same(jax.jit(functools.partial(model.apply, train=False))(variables, x.astype(dtype)), expected)


@pytest.mark.parametrize("network", [EEGNet, TSception, DeepConvNet])
def test_a_batch_too_large_for_int32_gets_the_jax_form(network, compiler):
    model = network(num_classes=2, fast="kernel")
    variables = random_variables(model, np.zeros((1, 128, 256), "f"))
    small, large = (program(model, variables, jax.ShapeDtypeStruct((size, 128, 256), "f")) for size in (16, 2**16))
    assert "ffi_call" in small and "ffi_call" not in large


@pytest.mark.parametrize(
    ("x", "valid", "accepted"),
    [
        (X, np.ones(3, bool), True),
        (X, np.ones(1, bool), False),
        (X, np.ones((3, 1), bool), False),
        (X[:0], None, False),
    ],
    ids=["sound", "short mask", "mask of two axes", "empty batch"],
)
def test_a_kernel_needs_examples_and_one_mask_entry_for_each(x, valid, accepted):
    assert forms._kernel_accepts(x, valid=valid) == accepted
