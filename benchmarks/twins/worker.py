"""The process behind `TorchStepper`. It reads requests and writes replies as lines of JSON."""

import json
import os
import pkgutil
import sys
import time

import torch
from torch.nn import functional as F

from benchmarks.twins import TWINS, Twin

SIGNAL_WINDOWS = 256
ON_GPU = torch.cuda.is_available()


class Trainer:
    """Trains one twin on windows of a signal `(channel, time)` that stays in memory."""

    def __init__(
        self, twin: torch.nn.Module, signal: torch.Tensor, *, batch: int, samples: int, num_classes: int, tuned: bool
    ) -> None:
        self.twin = twin
        self.batch = batch
        self.windows = signal.unfold(1, samples, 1).transpose(0, 1)
        self.labels = torch.randint(num_classes, (len(self.windows),))
        self.std, self.mean = torch.std_mean(signal, dim=1, keepdim=True)
        self.optimizer = torch.optim.Adam(twin.parameters(), fused=True if tuned else None)

    def step(self) -> None:
        starts = torch.randint(len(self.windows), (self.batch,))
        # Indexing keeps the signal's channel-major strides, which every first layer would have to undo.
        eeg = self.windows[starts].contiguous().sub_(self.mean).div_(self.std)
        self.optimizer.zero_grad()
        F.cross_entropy(self.twin(eeg), self.labels[starts], label_smoothing=0.01).backward()
        self.optimizer.step()
        if isinstance(self.twin, Twin):
            self.twin.constrain()


def build_trainers(
    model: str, *, batch: int, channels: int, samples: int, num_classes: int, tuned: bool, plain: bool = False
) -> dict[str, Trainer]:
    """Returns a trainer for each arrangement that is worth timing. A `plain` twin is the untuned one in any case."""
    signal, kind = torch.randn(channels, SIGNAL_WINDOWS * samples), TWINS.get(model) or pkgutil.resolve_name(model)
    trainers, rearranged = {}, tuned and not plain and issubclass(kind, Twin)
    for arrangement in kind.arrangements if rearranged else ["default"]:
        twin = kind(num_classes, channels, samples, **({"tuned": True} if rearranged else {}))
        if rearranged:
            twin.arrange(arrangement)
        trainers[arrangement] = Trainer(
            twin, signal, batch=batch, samples=samples, num_classes=num_classes, tuned=tuned
        )
    return trainers


def main() -> None:
    # Native libraries log to standard output, which would corrupt the replies.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    settings = json.loads(sys.argv[1])
    if settings["model"] not in TWINS and ":" not in settings["model"]:
        sys.exit(f"Unknown model {settings['model']!r}. Choose one of: {', '.join(TWINS)}.")
    if settings["tuned"]:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
    if ON_GPU:
        torch.set_default_device("cuda")
        torch.backends.cudnn.allow_tf32, torch.backends.cudnn.benchmark = False, settings["tuned"]
    torch.manual_seed(0)
    clock = time.perf_counter if ON_GPU else time.process_time
    trainers = build_trainers(**settings)
    print(json.dumps([list(trainers), torch.cuda.get_device_name() if ON_GPU else "cpu"]), file=replies, flush=True)
    for line in sys.stdin:
        arrangement, steps = json.loads(line)
        start = clock()
        for _ in range(steps):
            trainers[arrangement].step()
        if ON_GPU:
            torch.cuda.synchronize()
        print(json.dumps(clock() - start), file=replies, flush=True)


if __name__ == "__main__":
    main()
