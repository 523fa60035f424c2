"""Fingerprints of a user's network, so that a work directory is not resumed after the network was edited."""

import importlib.metadata
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from eegjax import __version__
from eegjax.compiling import jit
from eegjax.data.cache import digest
from eegjax.models import calling
from eegjax.models.code_digest import source_digest
from eegjax.models.nnx_module import NnxModule
from eegjax.models.registry import variable_shapes
from eegjax.models.spectral import SpectralModel, extract, feature_program

_LIBRARIES = ("flax.", "eegjax.")
_BATCH = 4
_TOLERANCE = 1e-4  # Relative. Another processor or version of JAX rounds differently.


def source_digests(network: calling.Module, window_shape: tuple[int, int]) -> dict[str, str]:
    """Returns a digest of the source of the network's class, and of each class of the user's that it calls."""
    classes = {calling.class_of(network)}

    def record(method: Callable[..., Any], args: tuple, kwargs: dict[str, Any], context: Any) -> Any:
        classes.add(type(context.module))
        return method(*args, **kwargs)

    def record_nnx_layers() -> None:
        from flax import nnx

        classes.update(type(layer) for _, layer in nnx.iter_modules(network.build(jax.random.key(0))))

    with nn.intercept_methods(record):
        jax.eval_shape(record_nnx_layers) if isinstance(network, NnxModule) else variable_shapes(network, window_shape)
    return {kind.__qualname__: source_digest(kind) for kind in classes if not kind.__module__.startswith(_LIBRARIES)}


def probe(network: calling.Module, window_shape: tuple[int, int]) -> list[Any]:
    """Returns a few numbers that the network computes from fixed inputs, in training and in prediction.

    They detect edits outside the classes' source, such as to a helper function or a constant. A traced program
    would too, but it also changes with every version of JAX. For a model of features, a last entry holds the
    result of `_probe_features`.
    """
    generator = np.random.default_rng(0)

    def noise(like: Any) -> np.ndarray:
        return generator.standard_normal(like.shape, np.float32)

    def summarize(tree: Any) -> jax.Array:
        values = jnp.concatenate([jnp.zeros(1), *(jnp.ravel(leaf) for leaf in jax.tree.leaves(tree))])
        weights = np.abs(noise(values))
        return jnp.stack([jnp.abs(values) @ weights, jax.nn.relu(values) @ weights])

    def compute(x: jax.Array, valid: jax.Array) -> jax.Array:
        start = calling.initialize(network, jax.random.key(0), window_shape)
        # Noise is added because a layer initialised to zero would hide edits to the layers before it.
        params = jax.tree.map(lambda leaf: leaf + 0.1 * noise(leaf), start["params"])

        def loss(params: calling.Variables) -> tuple[Any, Any]:
            result = calling.training_pass(network, {**start, "params": params}, x, valid, jax.random.key(1))
            outputs = [
                leaf.astype(float) for leaf in map(jnp.asarray, jax.tree.leaves((result.outputs, result.losses)))
            ]
            return sum(jnp.sum(leaf * noise(leaf)) for leaf in outputs), (outputs, result.statistics.get("batch_stats"))

        gradients, (outputs, statistics) = jax.grad(loss, has_aux=True)(params)
        predicted = calling.infer(network, {**start, "params": params}, x)
        parts = (start, outputs, statistics, gradients, predicted, calling.constrain(network, params))
        return jnp.concatenate([summarize(part) for part in parts])

    scales = np.array([0.3, 1, 3, 10], np.float32)[:, None, None]
    with jax.default_matmul_precision("float32"):
        x = scales * generator.standard_normal((_BATCH, *window_shape), np.float32)
        found = jit(compute)(x, np.ones(_BATCH, bool))
    features = [_probe_features(network, window_shape)] if isinstance(network, SpectralModel) else []
    return [*np.nan_to_num(found).tolist(), *features]


def probes_agree(first: list[Any], second: list[Any]) -> bool:
    """Returns whether two results of `probe` are equal to rounding. Earlier releases stored only the numbers."""
    numbers = ([entry for entry in entries if not isinstance(entry, dict)] for entries in (first, second))
    if not _are_close(*numbers):
        return False
    if not (first and isinstance(stored := first[-1], dict) and isinstance(current := second[-1], dict)):
        return True
    same_program = stored["program"] == current["program"] or stored["environment"] != current["environment"]
    return same_program and _are_close(stored["large_inputs"], current["large_inputs"])


def environment_digest(*libraries: str) -> str:
    """Returns a digest of what a traced program depends on besides the user's code, with these further libraries."""
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", *libraries)]
    # The processor decides how NumPy rounds the program's constants.
    processor = np.show_config(mode="dicts").get("SIMD Extensions")
    return digest(__version__, versions, processor, jax.config.values["jax_enable_x64"])


def _are_close(first: list[float], second: list[float]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=_TOLERANCE, atol=1e-6)


def _probe_features(network: SpectralModel, window_shape: tuple[int, int]) -> dict[str, Any]:
    """Returns a fingerprint of the features that detects edits with no effect on ordinary inputs, such as clipping.

    The traced program's key detects any such edit outside a callback, but is comparable only within one environment.
    The features of large inputs detect the most common edits in any environment.
    """
    generator = np.random.default_rng(0)
    x = np.geomspace(30, 10_000, _BATCH)[:, None, None] * generator.standard_normal((_BATCH, *window_shape))
    features, program = extract(network, x).reshape(_BATCH, -1), feature_program(network, x.shape)
    weights = generator.uniform(size=features.shape[1])
    return {
        "environment": environment_digest(),
        "program": None if program.is_opaque else program.key,
        "large_inputs": (np.abs(np.nan_to_num(features)) @ weights).tolist(),
    }
