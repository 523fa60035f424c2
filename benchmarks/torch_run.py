"""A PyTorch cross-validation on the folds and preprocessing of an eegjax config.

python -m benchmarks.torch_run default|tuned CONFIG [--config.KEY=VALUE ...]

The default is an ordinary loop. Tuned, each core trains its own folds, in the arrangement that `TorchStepper` chooses.
"""

import copy
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Iterable

import numpy as np
import torch
from ml_collections import ConfigDict
from sklearn import metrics
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.torch_step import TorchStepper
from benchmarks.twins import TWINS
from eegjax.cli.overrides import config_from_flags
from eegjax.data.channels import pick_channels
from eegjax.experiment.plan import make_plan


def fit_and_predict(
    config: ConfigDict,
    train: TensorDataset,
    validation: TensorDataset,
    test: TensorDataset,
    classes: int,
    arrangement: str,
) -> np.ndarray:
    """Returns the test predictions of the best epoch."""
    settings, dropout = config.train, {"dropout_rate": config.model.dropout_rate} if config.model.dropout_rate else {}
    tuned = arrangement != "default"
    model = TWINS[config.model.name](classes, *train[0][0].shape, **dropout, tuned=tuned)
    if tuned:
        model.arrange(arrangement)
    optimizer = torch.optim.Adam(
        model.parameters(), settings.learning_rate, weight_decay=settings.weight_decay, fused=tuned or None
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings.cosine_half_period)

    def batches(data: TensorDataset, *, shuffle: bool = False) -> Iterable[tuple[torch.Tensor, ...]]:
        if not tuned:
            return DataLoader(data, settings.batch_size, shuffle=shuffle)
        return (
            data[rows] for rows in (torch.randperm if shuffle else torch.arange)(len(data)).split(settings.batch_size)
        )

    @torch.no_grad()
    def predict(data: TensorDataset) -> np.ndarray:
        return torch.cat([model.eval()(x).argmax(1) for x, _ in batches(data)]).numpy()

    best_score, best_state = -1.0, {}
    for _ in range(settings.epochs):
        model.train()
        for x, y in batches(train, shuffle=True):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x), y, label_smoothing=settings.label_smoothing).backward()
            optimizer.step()
            model.constrain()
        schedule.step()
        score = getattr(metrics, f"{settings.select_by}_score")(validation.tensors[1], predict(validation))
        if score > best_score:
            best_score, best_state = score, copy.deepcopy(model.state_dict())
    model.load_state_dict(best_state)
    return predict(test)


def main() -> None:
    started = time.perf_counter()  # Its imports, which include JAX, are not held against it.
    config = config_from_flags(sys.argv[2], sys.argv[3:])
    torch.manual_seed(config.seed)
    plan = make_plan(config)
    trials, windowing = pick_channels(plan.study.trials, plan.description["ch_names"]), plan.study.windowing
    windows, signals = windowing.cut(trials, np.arange(len(trials))), [read() for read in trials.readers]
    x = torch.tensor(
        np.stack(
            [
                signals[row][:, start : start + windowing.length]
                for row, start in zip(windows.rows, windows.starts, strict=True)
            ]
        )
    )
    y, subjects = (
        torch.tensor(trials.table["label"].to_numpy()[windows.rows]),
        trials.table["subject"].to_numpy()[windows.rows],
    )
    predictions, classes = torch.zeros(len(y), dtype=torch.int64).share_memory_().numpy(), len(trials.class_names)

    def run(folds: list, arrangement: str) -> None:
        torch.set_flush_denormal(arrangement != "default")
        for fold in folds:
            sides = [np.isin(windows.rows, rows) for rows in (fold.train, fold.validation, fold.test)]
            std, mean = torch.std_mean(x[sides[0]], dim=(0, 2), keepdim=True)
            data = [TensorDataset((x[side] - mean) / std, y[side]) for side in sides]
            predictions[sides[2]] = fit_and_predict(config, *data, classes, arrangement)

    if sys.argv[1] == "tuned":
        choosing, cores = time.perf_counter(), os.cpu_count()
        shape = {"batch": config.train.batch_size, "channels": x.shape[1], "samples": x.shape[2]}
        with TorchStepper(config.model.name, **shape, num_classes=classes, tuned=True) as stepper:
            arrangement = stepper.arrangement
        started += time.perf_counter() - choosing  # Nor is finding the fastest arrangement.
        fork = multiprocessing.get_context("fork")
        workers = [fork.Process(target=run, args=(plan.folds[core::cores], arrangement)) for core in range(cores)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        if any(worker.exitcode for worker in workers):
            sys.exit("A worker failed.")
    else:
        run(plan.folds, "default")
    scores = [
        metrics.balanced_accuracy_score(y[subjects == person], predictions[subjects == person])
        for person in set(subjects)
    ]
    print(json.dumps({"seconds": time.perf_counter() - started, "score": np.mean(scores)}))


if __name__ == "__main__":
    main()
