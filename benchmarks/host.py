"""Times the host's share of an epoch for 45 SEED members laid out as on one chip, with the device's work left out.

python benchmarks/host.py
"""

import contextlib
import dataclasses
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.cohorts import describe_cohort
from eegjax.methods.devices import WIDEST, Placement
from eegjax.methods.network import cohort
from eegjax.methods.store import Store

MEMBERS, EPOCHS = 45, 20
WIDTH = -(-MEMBERS // -(-MEMBERS // WIDEST))


def seconds_per_epoch(store: Store) -> tuple[float, float]:
    """Returns the median seconds of an epoch of all members, and those before each wave's first, in all."""
    network, study, members = describe_cohort("eegnet", "seed", MEMBERS, epochs=EPOCHS)
    layout = dataclasses.replace(Placement(devices=jax.devices()[:1]).layout(MEMBERS), width=WIDTH, blocked=True)
    lift_network, times = cohort.lift_network, [time.perf_counter()]

    def stubbed(network, layout):
        def predict(signal, learned, batches):
            return logits.setdefault(shape := (*batches.starts.shape, network.num_classes), jax.numpy.zeros(shape))

        logits = {}
        init, *_, precompute = lift_network(network, layout)
        return init, lambda *given: given[2], predict, lambda *given: given[1:4], precompute

    stopwatch = contextlib.nullcontext(lambda *_: times.append(time.perf_counter()))  # Called after each epoch.
    with (
        mock.patch.object(cohort, "lift_network", stubbed),
        mock.patch.object(cohort, "progress_bar", lambda *_, **__: stopwatch),
        mock.patch.object(Placement, "layout", lambda *_: layout),
    ):
        store.fit(network, study, members)
    durations = np.diff(times).reshape(-1, EPOCHS)
    return float(np.median(durations, axis=1).sum()), float(durations[:, 0].sum())


def main() -> None:
    plain, setup = seconds_per_epoch(Store())
    with tempfile.TemporaryDirectory() as folder:
        saving = seconds_per_epoch(Store(Path(folder), every_seconds=0))[0] - plain
    per_save = saving / -(-MEMBERS // WIDTH)
    print(
        f"Shuffling, batching and transfers: {1000 * plain:.0f} ms per epoch of {MEMBERS} members, {WIDTH} at a time."
    )
    print(f"A checkpoint: {1000 * per_save:.0f} ms, which once a minute is {per_save / 60:.1%} of the time.")
    print(f"Before the groups' first epochs, once: {setup:.1f} s.")


if __name__ == "__main__":
    main()
