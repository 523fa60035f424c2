from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eegjax
from eegjax import compiling
from eegjax.methods.devices import Placement, lift
from eegjax.models.programs import trace

ROWS = np.random.default_rng(0).standard_normal((40_000, 3), "f")
MATRIX = ROWS[:3]


def squared_lengths(rows):
    """JAX 0.10.2 gets thousands of these wrong, unless it is compiled with our options."""
    return jax.vmap(lambda row: jnp.sum((MATRIX @ row) ** 2))(rows)


def lifted(parallel):
    layout = Placement(parallel=parallel).layout(2)
    return layout.fetch(lift(squared_lengths, layout)(layout.stack([ROWS])))[0]


@pytest.mark.parametrize(
    "compute",
    [
        lambda: compiling.jit(squared_lengths)(ROWS),
        lambda: trace(squared_lengths, ROWS.shape, jax.devices()[0])(ROWS),
        lambda: lifted("shard_map"),
        lambda: lifted("pmap"),
    ],
    ids=["jit", "features", "shard_map", "pmap"],
)
def test_a_product_that_is_summed_equals_numpys(compute):
    np.testing.assert_allclose(compute(), np.square(ROWS @ MATRIX.T).sum(1), rtol=1e-3, atol=1e-4)


def test_no_program_is_compiled_without_our_options():
    sources = (path for path in Path(eegjax.__file__).parent.rglob("*.py") if path.name != "compiling.py")
    lines = [line for path in sources for line in path.read_text().splitlines() if "`" not in line]
    compile_lines = [line for line in lines if "jax.jit" in line or "lowered.compile(" in line]
    assert len(compile_lines) > 3
    assert [line for line in compile_lines if not any(word in line for word in ("_options", ".lower(", "export"))] == []


def test_an_option_that_this_jax_lacks_is_left_out():
    options = {"xla_backend_optimization_level": 1, "xla_cpu_of_another_release": True}
    assert compiling.accepted(options, jax.devices()[0]) == {"xla_backend_optimization_level": 1}


def test_a_programs_key_follows_the_values_of_its_large_constants():
    def key(constant):
        return trace(lambda x: x + constant, ROWS.shape, None).key

    assert key(ROWS) == key(ROWS.copy()) != key(ROWS + 1)
