"""What differs on accelerators and pods, as far as a CPU can stand in for them."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import eegjax
from eegjax.methods.devices import Layout
from eegjax.models.log_features import Logistic
from eegjax.models.spd import of_eigenvalues
from eegjax.models.spectral import extract

ROOT = Path(__file__).parents[2]

# A second CPU client under another name, so that JAX itself decides which back ends there are.
ON_A_STAND_IN = """
import jax, jax.extend.backend, jaxlib.xla_client
jax.extend.backend.register_backend_factory("standin", jaxlib.xla_client.make_cpu_client)
jax.config.update("jax_platforms", "standin")
"""


def run_on_a_stand_in(code):
    done = subprocess.run([sys.executable, "-c", ON_A_STAND_IN + code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def without_cpu(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu.")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", local_devices)


def test_a_host_finds_its_cpu_devices_whatever_the_accelerator_numbers_it(monkeypatch):
    first, second = jax.devices()
    monkeypatch.setattr(jax, "process_index", lambda backend=None: 0 if backend else 3)
    assert Layout((first, second), width=3).local_slots() == {first: slice(0, 3), second: slice(3, 6)}


def test_the_command_line_keeps_the_cpu_beside_the_chosen_platform_and_computes_features_there():
    run_on_a_stand_in("""
import numpy as np
from eegjax.cli.runtime import set_up_jax
from eegjax.models import spectral

assert jax.config.jax_platforms == "standin"
set_up_jax()
set_up_jax()
assert jax.config.jax_platforms == "standin,cpu"
assert jax.devices() == jax.devices("standin") != jax.devices("cpu")

results, compiled = [], spectral._extract
spectral._extract = lambda *arguments: results.append(compiled(*arguments)) or results[0]
spectral.extract(spectral.SpectralModel(2), np.ones((1, 2, 128), "f"))
assert results[0].devices() == {jax.devices("cpu")[0]}
""")


def test_a_library_call_says_how_to_get_the_cpu_back():
    printed = run_on_a_stand_in("""
from eegjax.errors import UserError
from eegjax.hosts import cpu_devices

try:
    cpu_devices()
except UserError as error:
    print(error)
""")
    assert "Set JAX_PLATFORMS=standin,cpu" in printed


def test_without_the_cpu_a_linear_candidate_is_refused_before_a_network_trains(
    without_cpu, write_recordings, tmp_path, monkeypatch
):
    config = write_recordings(tmp_path, "abcd")
    with config.ignore_type():
        config.model.name = ("eegnet", "lda")
    monkeypatch.setattr("eegjax.experiment.run.fit_members", lambda *_, **__: pytest.fail("Training has started."))
    with pytest.raises(eegjax.UserError, match="JAX_PLATFORMS"):
        eegjax.train_and_evaluate(config, tmp_path / "run")


def test_without_the_cpu_a_network_still_gets_its_features(without_cpu):
    """A sine of amplitude 2 has a power of 2."""
    x = 2 * np.sin(2 * np.pi * 11 / 128 * np.arange(256, dtype="f"))[None, None]
    alpha = extract(Logistic(2, features="bandpower"), x)[0, 0, 2]
    assert alpha == pytest.approx(np.log(2 * np.pi * np.e * 2) / 2, abs=0.01)


def test_only_a_cpu_decomposes_one_matrix_at_a_time():
    factors = np.random.default_rng(0).standard_normal((3, 4, 20), "f")
    matrices, logarithm = factors @ factors.mT, jax.jit(lambda matrix: of_eigenvalues(jnp.log, matrix))
    for platform, loops in {"cpu": True, "cuda": False, "tpu": False}.items():
        exported = jax.export.export(logarithm, platforms=[platform])(matrices)
        assert ("stablehlo.while" in exported.mlir_module()) == loops
    portable = jax.export.export(logarithm, platforms=["cpu", "cuda", "tpu"])(matrices)
    np.testing.assert_allclose(scipy.linalg.expm(np.asarray(portable.call(matrices), float)), matrices, atol=1e-4)


def test_xla_knows_the_flag_that_the_manual_gives_for_repeatable_gpu_runs():
    (flag,) = re.findall(r"XLA_FLAGS=--(xla_gpu_\w+)=true", (ROOT / "docs/scaling.md").read_text())
    lowered = jax.jit(jnp.negative).lower(1.0)
    lowered.compile({flag: True})
    with pytest.raises(jax.errors.JaxRuntimeError, match="No such compile option"):
        lowered.compile({f"{flag}_misspelt": True})
