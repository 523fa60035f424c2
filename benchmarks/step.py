"""Times one training step per model against eager PyTorch, side by side.

python benchmarks/step.py --model eegnet --shape seed [--json]
python benchmarks/step.py --model benchmarks.plain_networks:EEGNet --shape seed
python benchmarks/step.py --model my_package.flax_net:Net --shape seed [--twin my_package.torch_net:Net]

Our side runs on whatever devices JAX finds, and PyTorch on a GPU if it finds one. Without PyTorch or a twin, ours is
timed alone. A model that runs a kernel is also timed in its JAX form.
"""

import argparse
import contextlib
import importlib.util
import json
import math
import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.append(str(Path.cwd()))  # For the user's own modules.

from benchmarks.arithmetic import count_flops, product_rate
from benchmarks.cohorts import NUM_CLASSES, build, mirrored_channels, step_arguments
from benchmarks.shapes import STUDIES
from benchmarks.torch_step import TorchStepper
from eegjax.cli.runtime import set_up_jax
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.methods.method import Member, Study
from eegjax.methods.network.cohort import lift_network, wave_constants
from eegjax.methods.network.training import NetworkMethod
from eegjax.models.fast import kernels
from eegjax.models.rewriting import accelerating
from eegjax.splits import Fold

STEPS_PER_EPOCH = 8
SECONDS_PER_TURN = 2.0


class OurStepper:
    """The trainer's own epoch, with the layout that it picks for a large cohort."""

    def __init__(self, model: str, *, batch: int, channels: int, samples: int, crops: bool) -> None:
        self._steps = 2 if model == "channelnet" else STEPS_PER_EPOCH  # One of its steps takes seconds.
        signals = np.random.default_rng(0).standard_normal((self._steps + 1, channels, batch * samples), np.float32)
        trials = trials_from_arrays(
            signals, (np.arange(len(signals)) + 1) % NUM_CLASSES, sfreq=128, ch_names=mirrored_channels(channels)
        )
        rows = np.arange(len(signals))
        members = [Member(Fold(str(index), rows[1:], rows[:0], rows[:1]), seed=0) for index in range(1024)]
        module = build(model, (channels, samples))
        network = NetworkMethod(module, batch_size=batch, crops_per_trial=batch if crops else None)
        self._network, self._feed = network.on_devices(Study.of(trials, Windowing(samples, samples)), members)
        self.layout = self._feed.layout
        self.runs_kernel = self._network.runs_kernel
        self.device = f"{len(self.layout.devices)} x {self.layout.devices[0].device_kind}"
        self._feed.load(members[: self.layout.size])
        init, self._epoch, *_ = lift_network(self._network, self.layout)
        self._constants = wave_constants(self._network, self._feed, members[: self.layout.size])
        self._state = init(self._constants)

    def flops_per_step(self) -> int:
        return count_flops(self._network.step, *step_arguments(self._network, self._feed))

    def milliseconds_per_step(self, steps: int) -> float:
        epochs = math.ceil(steps / self._steps)
        started = time.perf_counter()
        for _ in range(epochs):
            for signal, batches in self._feed.training(1):
                self._state = self._epoch(
                    signal, self._constants, self._state, batches, self.layout.stack([np.int32(1)])
                )
        jax.block_until_ready(self._state)
        return (time.perf_counter() - started) * 1000 / (epochs * self._steps * self.layout.size)


def alternate(timers: dict[str, Callable[[int], float]], rounds: int) -> dict[str, list[float]]:
    """Times the sides in turn, so that a slow spell of the machine falls on all of them."""
    steps = {side: math.ceil(SECONDS_PER_TURN * 1000 / jax.device_count() / timer(1)) for side, timer in timers.items()}
    times: dict[str, list[float]] = {side: [] for side in timers}
    for _ in range(rounds):
        for side, timer in timers.items():
            times[side].append(timer(steps[side]))
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True, help="one of ours, or a Linen or NNX class as package.module:Class")
    parser.add_argument(
        "--twin",
        help="the same in PyTorch: a name from benchmarks/twins, or package.module:Class, which is built from "
        "(num_classes, channels, samples); the default suits our models and those of plain_networks.py",
    )
    parser.add_argument("--as-written", action="store_true", help="also time a user's network without fast layers")
    parser.add_argument("--shape", required=True, choices=STUDIES)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Or PyTorch would find the GPU full.
    set_up_jax(cache=False)
    shape = dict(zip(("batch", "channels", "samples"), STUDIES[arguments.shape][:3], strict=True))

    started = time.perf_counter()
    crops = STUDIES[arguments.shape].crops
    try:
        ours = OurStepper(arguments.model, **shape, crops=crops)
    except UserError as error:
        parser.error(str(error))
    ours.milliseconds_per_step(1)
    cold = time.perf_counter()
    ours.milliseconds_per_step(1)
    compile_seconds = (cold - started) - (time.perf_counter() - cold)

    sides = {"ours": ours}
    switches = {"jax_form": kernels.SWITCH} if ours.runs_kernel else {}
    for side, switch in (switches | ({"as_written": accelerating.SWITCH} if arguments.as_written else {})).items():
        with mock.patch.dict(os.environ, {switch: "0"}):
            sides[side] = OurStepper(arguments.model, **shape, crops=crops)
            sides[side].milliseconds_per_step(1)
    name = arguments.model.removeprefix("benchmarks.plain_networks:")
    twin = arguments.twin or (None if ":" in name else name.lower())
    baselines = {"default": {"tuned": False}, "tuned": {"tuned": True}}
    baselines |= {"per_core": {"tuned": True, "plain": True}} if ":" in arguments.model and ":" not in str(twin) else {}
    with contextlib.ExitStack() as stack:
        for side, settings in baselines.items() if twin and importlib.util.find_spec("torch") else ():
            sides[side] = stack.enter_context(TorchStepper(twin, **shape, num_classes=NUM_CLASSES, **settings))
        times = alternate({side: stepper.milliseconds_per_step for side, stepper in sides.items()}, arguments.rounds)
    medians = {side: statistics.median(values) for side, values in times.items()}

    counted = "jax_form" if ours.runs_kernel else "ours"  # A kernel's arithmetic is hidden from JAX.
    rates = {}
    if ":" not in arguments.model:  # So is that of a user's fast layers.
        rates["gflops"] = sides[counted].flops_per_step() / medians[counted] / 1e6
        rates["product_gflops"] = product_rate(ours.layout)
    devices = {side: stepper.device for side, stepper in sides.items()}

    if arguments.json:
        result = {f"{side}_ms": median for side, median in medians.items()}
        result |= {"ratio": medians["tuned"] / medians["ours"]} if "tuned" in sides else {}
        result |= {"compile_seconds": compile_seconds, "devices": devices, **rates}
        print(json.dumps(result | {"range_ms": {side: [min(ms), max(ms)] for side, ms in times.items()}}))
        return
    print(f"{arguments.model} at {arguments.shape}: ms per model step, median (range) of {arguments.rounds} rounds")
    for side, values in times.items():
        spread = f"({min(values):.2f}-{max(values):.2f})"
        print(f"  {side:11}{medians[side]:8.2f} {spread:18}{medians[side] / medians['ours']:5.1f}x  on {devices[side]}")
    if rates:
        print("  The JAX form reaches {:.0f} GFLOP/s. Matrix products alone reach {:.0f}.".format(*rates.values()))
    print(f"  Compiling took {compile_seconds:.1f} s.")
    alone = "  PyTorch is not installed." if twin else "  Give --twin to compare with PyTorch."
    print(f"  Tuned PyTorch chose: {sides['tuned'].arrangement}." if "tuned" in sides else alone)


if __name__ == "__main__":
    main()
