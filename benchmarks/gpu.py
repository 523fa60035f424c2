"""Lowers the trainer's step for CUDA, and counts its arithmetic and memory traffic in each form. Nothing is run.

python benchmarks/gpu.py [MODEL ...]

With JAX's CUDA plugin installed, the epoch of a cohort is also compiled for an A100 that need not be there.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.arithmetic import count_flops, count_traffic
from benchmarks.cohorts import lower_epoch, prepare_cohort, step_arguments
from benchmarks.shapes import OWN_SHAPES
from eegjax.methods.devices import Placement

A100 = """
platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  device_memory_size: 42331013120 memory_bandwidth: 1555000000000 l2_cache_size: 41943040
}"""


def counts(model: str, fast: bool | str) -> tuple[float, float]:
    """Returns the GFLOP and the MB of one member's step, which must lower for CUDA."""
    network, feed = prepare_cohort(model, OWN_SHAPES[model], 1, Placement(devices=jax.devices()[:1]), fast=fast)
    arguments = step_arguments(network, feed)
    jax.export.export(jax.jit(network.step), platforms=["cuda"])(*arguments)
    return count_flops(network.step, *arguments) / 1e9, count_traffic(network.step, *arguments) / 1e6


def compiled_temporaries(model: str, fast: bool | str) -> str:
    """Returns the MB for each member by XLA's compile-only target, or why there is no figure."""
    try:
        devices = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices
    except NotImplementedError:
        return "no plugin"
    network, feed = prepare_cohort(model, OWN_SHAPES[model], 15, Placement(None, 32, devices=devices), fast=fast)
    try:
        memory = lower_epoch(network, feed).compile().memory_analysis()
    except jax.errors.JaxRuntimeError as error:
        return str(error).partition("\n")[0][:80]
    return _rounded(memory.temp_size_in_bytes / feed.layout.width / 1e6)


def _rounded(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=OWN_SHAPES)
    print("Each pair is the plain form, then the accelerator's.\n| Model | GFLOP | Traffic, MB | Temporaries, MB |")
    for model in parser.parse_args().models:
        forms = [
            (*map(_rounded, counts(model, fast)), compiled_temporaries(model, fast)) for fast in (False, "accelerator")
        ]
        print(f"| `{model}` |", *(", ".join(pair) + " |" for pair in zip(*forms, strict=True)), flush=True)


if __name__ == "__main__":
    main()
