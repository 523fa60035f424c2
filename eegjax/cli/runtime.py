"""Process-wide settings of JAX and Python. Commands set them, because importing eegjax must not."""

import contextlib
import gc
import os
import warnings


def set_up_jax(*, cache: bool = True) -> None:
    """Turns on JAX's compilation cache, and makes one CPU device per core, beside any accelerator.

    Two models, each on its own CPU device, train in about the time that one takes on both cores.
    """
    # Importing and tracing make millions of lasting objects, which the garbage collector would keep rescanning.
    gc.set_threshold(50_000, 20)
    import jax
    import joblib

    from eegjax.data.cache import cache_root

    if cache and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_root() / "eegjax_compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        # A full or read-only cache, or an entry that a kill cut short, only means compiling again.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")  # For the linear models. The first stays the default.
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        # JAX refuses once it has computed something, as when `main` is called from a notebook.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", joblib.cpu_count())
