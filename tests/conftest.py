import os
from pathlib import Path

import hypothesis
import jax
import pytest

# The tests spend their time compiling, which this halves.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=1 {os.environ.get('XLA_FLAGS', '')}"
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)

hypothesis.settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    # Workers, and the processes that tests start, share what they compile.
    shared_base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    compiled = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(shared_base / "compiled"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", compiled)
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
        jax.config.update("jax_compilation_cache_dir", compiled)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        patch.setenv("TFDS_DATA_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with the reference vectors and real recordings, which the repository does not hold."""
    folder = Path(os.environ.get("EEGJAX_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        if "EEGJAX_SHARED" in os.environ:
            pytest.fail(f"EEGJAX_SHARED is {folder}, which holds no reference folder.")
        pytest.skip("Needs reference vectors or real recordings: set EEGJAX_SHARED to their folder.")
    return folder.resolve()
