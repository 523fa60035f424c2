"""Times one training step per model against eager PyTorch, side by side.

python benchmarks/step.py --model eegnet --shape seed [--json]
"""

import argparse
import json
import math
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.arithmetic import count_flops, product_rate
from benchmarks.torch_step import TorchStepper
from eegjax.cli.runtime import set_up_jax
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.models.registry import build_network
from eegjax.splits import Fold
from eegjax.training.cohort import lift_learner
from eegjax.training.devices import Placement
from eegjax.training.feed import Batches, Signal
from eegjax.training.member import Member
from eegjax.training.network import NetworkLearner

SHAPES = {"seed": (64, 62, 256), "dreamer": (32, 14, 512), "eremus": (16, 32, 1280), "smile": (32, 20, 60)}
NUM_CLASSES = 3
STEPS_PER_EPOCH = 8
SECONDS_PER_TURN = 2.0


def mirrored_channels(count: int) -> list[str]:
    """Returns names in pairs, so that TSception keeps them all."""
    left = [(region, number) for region in ("AF", "F", "FC", "C", "CP", "P", "PO") for number in range(1, 10, 2)]
    return [f"{region}{number + side}" for side in (0, 1) for region, number in left[: count // 2]]


class OurStepper:
    """The trainer's own epoch, with the layout that it picks for a large cohort."""

    def __init__(self, model: str, *, batch: int, channels: int, samples: int) -> None:
        self._steps = 2 if model == "channelnet" else STEPS_PER_EPOCH  # One of its steps takes seconds.
        signals = np.random.default_rng(0).standard_normal((self._steps + 1, channels, batch * samples), np.float32)
        trials = trials_from_arrays(
            signals, (np.arange(len(signals)) + 1) % NUM_CLASSES, sfreq=128, ch_names=mirrored_channels(channels)
        )
        rows = np.arange(len(signals))
        members = [Member(Fold(str(index), rows[1:], rows[:0], rows[:1]), seed=0) for index in range(1024)]
        network = build_network(model, num_classes=NUM_CLASSES, sfreq=128, window_shape=(channels, samples), options={})
        learner = NetworkLearner(network, batch_size=batch)
        self._learner, self._feed = learner.prepare(trials, Windowing(samples, samples), members, Placement())
        self.layout = self._feed.layout
        self._feed.load(members[: self.layout.size])
        self._own = self._learner.constants(members[0], self._feed)
        init, self._epoch, *_ = lift_learner(self._learner, self.layout)
        self._constants = self.layout.stack(
            [self._learner.constants(own, self._feed) for own in members[: self.layout.size]]
        )
        self._state = init(self._constants)

    def flops_per_step(self) -> int:
        learner, zeros = self._learner, np.zeros(self._learner.batch_size, int)
        signal = Signal(self._feed.trials.readers[0]().T, learner.window_shape[1])
        state, batch = jax.eval_shape(learner.init, self._own), Batches(*[zeros] * 4, zeros == 0, 1)
        return count_flops(learner.step, signal, self._own, state, batch, 1e-3)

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
    parser.add_argument("--model", required=True, help="a model that has a twin in benchmarks/twins")
    parser.add_argument("--shape", required=True, choices=SHAPES)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    set_up_jax(cache=False)
    shape = dict(zip(("batch", "channels", "samples"), SHAPES[arguments.shape], strict=True))

    started = time.perf_counter()
    ours = OurStepper(arguments.model, **shape)
    ours.milliseconds_per_step(1)
    cold = time.perf_counter()
    ours.milliseconds_per_step(1)
    compile_seconds = (cold - started) - (time.perf_counter() - cold)

    with (
        TorchStepper(arguments.model, **shape, num_classes=NUM_CLASSES, tuned=False) as default,
        TorchStepper(arguments.model, **shape, num_classes=NUM_CLASSES, tuned=True) as tuned,
    ):
        sides = {"ours": ours, "default": default, "tuned": tuned}
        times = alternate({side: stepper.milliseconds_per_step for side, stepper in sides.items()}, arguments.rounds)
    medians = {side: statistics.median(values) for side, values in times.items()}

    rates = {"gflops": ours.flops_per_step() / medians["ours"] / 1e6, "product_gflops": product_rate(ours.layout)}

    if arguments.json:
        result = {f"{side}_ms": median for side, median in medians.items()}
        result |= {"ratio": medians["tuned"] / medians["ours"], "compile_seconds": compile_seconds, **rates}
        print(json.dumps(result | {"range_ms": {side: [min(own), max(own)] for side, own in times.items()}}))
        return
    print(f"{arguments.model} at {arguments.shape}: ms per model step, median (range) of {arguments.rounds} rounds")
    for side, values in times.items():
        spread = f"({min(values):.1f}-{max(values):.1f})"
        print(f"  {side:8}{medians[side]:8.1f} {spread:18}{medians[side] / medians['ours']:5.1f}x")
    print("  We reach {:.0f} GFLOP/s. Matrix products alone reach {:.0f}.".format(*rates.values()))
    print(f"  Compiling took {compile_seconds:.1f} s. Tuned PyTorch chose: {tuned.arrangement}.")


if __name__ == "__main__":
    main()
