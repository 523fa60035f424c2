"""The global JAX settings that a command may change, and an import may not."""

import contextlib
import os


def set_up_jax() -> None:
    """Makes one CPU device per core: two members on two devices take about the time of one on both cores."""
    import jax
    import joblib

    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        # JAX refuses once it has computed something, as when `main` is called from a notebook.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", joblib.cpu_count())
