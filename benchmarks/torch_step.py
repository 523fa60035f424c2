"""Times PyTorch's training step in other processes, so that it shares no threads or allocator with JAX."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, Self

TUNED_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Otherwise glibc returns large activations to the kernel, and every step faults them in again.
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": "4000000000",
}
WARM_UP_STEPS = 2
SELECTION_ROUNDS = 5
LONG_STEP_SECONDS = 5  # Of CPU. Such a step is its own warm-up and its own average.


class _Worker:
    """One process, which blocks on its standard input between requests."""

    def __init__(self, settings: dict[str, Any], *, core: int | None) -> None:
        # The caller's own tuning must not leak into the default baseline.
        environment = {name: value for name, value in os.environ.items() if name not in TUNED_ENVIRONMENT}
        environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).resolve().parents[1]), *sys.path])
        # A file, because a pipe that nobody reads would fill and block the worker.
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.twins.worker", json.dumps(settings)],
            env=environment | TUNED_ENVIRONMENT if settings["tuned"] else environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            bufsize=0,
        )
        if core is not None and hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(self.process.pid, {core})

    def send(self, arrangement: str, steps: int) -> None:
        assert self.process.stdin is not None
        # `receive` reports a dead worker, with its reason.
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.write(f"{json.dumps([arrangement, steps])}\n".encode())

    def receive(self) -> Any:
        assert self.process.stdout is not None
        if line := self.process.stdout.readline():
            return json.loads(line)
        status = self.process.wait()
        self._log.seek(0)
        log = self._log.read().decode(errors="replace").strip()
        if "No module named 'torch'" in log:
            log = "PyTorch is not installed. Install eegjax[benchmark]."
        raise RuntimeError(f"A PyTorch worker exited with status {status}. {log}".strip())

    def close(self) -> None:
        with self._log, self.process:
            self.process.kill()


class TorchStepper:
    """A context manager that keeps warm PyTorch workers, idle until they are timed.

    The default baseline is one process with PyTorch's own settings. The tuned one is a single-threaded process on each
    available core, each training its own model, in whichever arrangement of the twin was fastest while warming up.
    With `plain`, those processes train the twin as the default baseline has it.
    On a GPU each is one process, and both compute in full float32, as we do.

    Attributes:
        arrangement: The arrangement being timed, once entered.
        device: What PyTorch runs on, once entered.

    Raises:
        RuntimeError: If a worker fails or dies. The message holds its exit status and what it printed.
    """

    def __init__(
        self, model: str, *, batch: int, channels: int, samples: int, num_classes: int, tuned: bool, plain: bool = False
    ) -> None:
        self._settings = {
            "model": model,
            "batch": batch,
            "channels": channels,
            "samples": samples,
            "num_classes": num_classes,
            "tuned": tuned,
            "plain": plain,
        }
        self._workers: list[_Worker] = []
        self.arrangement, self.device = "default", "cpu"

    def __enter__(self) -> Self:
        try:
            first, *others = _available_cores() if self._settings["tuned"] else [None]
            self._workers.append(_Worker(self._settings, core=first))
            arrangements, self.device = self._workers[0].receive()
            for core in others if self.device == "cpu" else ():
                self._workers.append(_Worker(self._settings, core=core))
                self._workers[-1].receive()
            for arrangement in arrangements:
                for _ in range(WARM_UP_STEPS):
                    if self._run(arrangement, 1) > LONG_STEP_SECONDS:
                        break
            self.arrangement = self._fastest(arrangements)
        except BaseException:
            self._close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._close()

    def milliseconds_per_step(self, steps: int) -> float:
        """Returns wall time per model step while every worker runs `steps` training steps at once."""
        if not self._workers:
            raise RuntimeError("The workers are not running. Use TorchStepper in a `with` statement.")
        if steps < 1:
            raise ValueError(f"Cannot time {steps} steps. Ask for at least one.")
        start = time.perf_counter()
        self._run(self.arrangement, steps)
        return 1000 * (time.perf_counter() - start) / (steps * len(self._workers))

    def _run(self, arrangement: str, steps: int) -> float:
        """Returns the seconds that the workers spent: of CPU time, or of a GPU's wall time."""
        for worker in self._workers:
            worker.send(arrangement, steps)
        return sum(worker.receive() for worker in self._workers)

    def _fastest(self, arrangements: list[str]) -> str:
        if len(arrangements) == 1:
            return arrangements[0]
        # Taking turns, and keeping the least CPU time, stops other load on the machine from making the choice.
        rounds: list[dict[str, float]] = []
        while len(rounds) < SELECTION_ROUNDS and not (rounds and min(rounds[0].values()) > LONG_STEP_SECONDS):
            rounds.append({name: self._run(name, 1) for name in arrangements})
        return min(arrangements, key=lambda name: min(seconds[name] for seconds in rounds))

    def _close(self) -> None:
        while self._workers:
            self._workers.pop().close()


def _available_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))
