"""How eegjax's programs are compiled. All of them go through here, which keeps them clear of XLA's known faults."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Options = dict[str, Any]

# YNNPACK may do matrix products, and nothing else. In JAX 0.10.2 it gives wrong values for some products that it fuses
# with a sum (jax-ml/jax#39103). It also spreads each sum over cores that other devices occupy.
_SAFE_ON_CPU: Options = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_CPU_OPTIONS: Options = {"xla_backend_optimization_level": 1}  # Higher levels compile for longer and run no faster.
# These compile three times as fast, to slower code.
_QUICK_CPU_OPTIONS: Options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# The compiler unrolls each operation over as much as fits in this on-chip memory. With its default of 16 MB, EEGNet
# compiles for three minutes.
_TPU_OPTIONS: Options = {"xla_tpu_scoped_vmem_limit_kib": 12288}


def safe_options(device: jax.Device | None = None) -> Options:
    """Returns the options that any program needs to be correct on a device, by default JAX's own."""
    device = device or jax.local_devices()[0]
    return accepted(_SAFE_ON_CPU if device.platform == "cpu" else {}, device)


def model_options(device: jax.Device, *, devices: int = 1, light: bool = False) -> Options:
    """Returns the options for a model's program. A `light` one does so little that compiling is its main cost."""
    if device.platform != "cpu":
        return accepted(_TPU_OPTIONS if device.platform == "tpu" else {}, device)
    # With the first pass XLA drops the fast layers' barriers, and then computes some arrays once for each reader.
    # The second splits operations into tasks for other threads. While every thread runs a device, the tasks pile up
    # until their queue is full, and from then on XLA's matrix products give wrong values, without any error.
    disabled = {"xla_disable_hlo_passes": "cse_barrier_expander" + ",cpu-parallel-task-assigner" * (devices > 1)}
    return accepted(_SAFE_ON_CPU | _CPU_OPTIONS | (_QUICK_CPU_OPTIONS if light else {}) | disabled, device)


def accepted(options: Options, device: jax.Device) -> Options:
    """Returns those of the options that the device's compiler knows. They come and go with the releases of JAX."""
    if not options or _compiles_with(tuple(options.items()), device):
        return options
    return dict(option for option in options.items() if _compiles_with((option,), device))


def jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """As `jax.jit`, with `safe_options`. They are looked up at the first call, so that importing starts no back end."""
    # JAX takes options only for a whole program. Within the caller's own `jit`, the caller's options apply.
    nested = jax.jit(function, **settings)
    whole = functools.cache(lambda: jax.jit(function, compiler_options=safe_options(), **settings))

    @functools.wraps(function)
    def compiled(*args: Any, **kwargs: Any) -> Any:
        return (nested if is_traced(args, kwargs, jnp.zeros(())) else whole())(*args, **kwargs)

    return compiled


def is_traced(*trees: Any) -> bool:
    """Returns whether any of these arrays has no value yet, as within `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@functools.cache
def _compiles_with(options: tuple[tuple[str, Any], ...], device: jax.Device) -> bool:
    number = jax.ShapeDtypeStruct((), np.float32, sharding=jax.sharding.make_single_device_sharding(device))
    try:
        jax.jit(lambda x: x).lower(number).compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        if "INVALID_ARGUMENT" not in str(error):
            raise
        return False
    return True
