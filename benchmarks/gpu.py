"""Lowers the trainer's step for CUDA, and counts its arithmetic and memory traffic in each form. Nothing is run.

python benchmarks/gpu.py
"""

import sys
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.arithmetic import count_flops, count_traffic
from benchmarks.cohorts import prepare_cohort, step_arguments
from benchmarks.shapes import OWN_SHAPES
from eegjax.training.devices import Placement


def main() -> None:
    print("| Model | GFLOP, plain | Accelerator's | MB, plain | Accelerator's |\n|---|---|---|---|---|")
    for model, shape in OWN_SHAPES.items():
        flops, traffic = [], []
        for fast in (False, "accelerator"):
            learner, feed = prepare_cohort(model, shape, 1, Placement(devices=jax.devices()[:1]), fast=fast)
            arguments = step_arguments(learner, feed)
            jax.export.export(jax.jit(learner.step), platforms=["cuda"])(*arguments)
            flops.append(count_flops(learner.step, *arguments) / 1e9)
            traffic.append(count_traffic(learner.step, *arguments) / 1e6)
        print(
            f"| `{model}` |",
            *(f"{np.format_float_positional(own, 3, fractional=False, trim='-')} |" for own in flops + traffic),
        )


if __name__ == "__main__":
    main()
