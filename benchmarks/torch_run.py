"""An ordinary PyTorch cross-validation with default settings, on the folds and preprocessing of an eegjax config.

python -m benchmarks.torch_run CONFIG [--config.KEY=VALUE ...]
"""

import copy
import json
import sys
import time

import numpy as np
import torch
from ml_collections import ConfigDict
from sklearn import metrics
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.twins import TWINS
from eegjax.cli.overrides import config_from_flags
from eegjax.data.channels import pick_channels
from eegjax.experiment.plan import make_plan


def fit_and_predict(
    config: ConfigDict, train: TensorDataset, validation: TensorDataset, test: TensorDataset, classes: int
) -> np.ndarray:
    """Returns the test predictions of the best epoch."""
    settings, dropout = config.train, {"dropout_rate": config.model.dropout_rate} if config.model.dropout_rate else {}
    model = TWINS[config.model.name](classes, *train[0][0].shape, **dropout)
    optimizer = torch.optim.Adam(model.parameters(), settings.learning_rate, weight_decay=settings.weight_decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings.cosine_half_period)

    @torch.no_grad()
    def predict(data: TensorDataset) -> np.ndarray:
        return torch.cat([model.eval()(x).argmax(1) for x, _ in DataLoader(data, settings.batch_size)]).numpy()

    best_score, best_state = -1.0, {}
    for _ in range(settings.epochs):
        model.train()
        for x, y in DataLoader(train, settings.batch_size, shuffle=True):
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
    config = config_from_flags(sys.argv[1], sys.argv[2:])
    torch.manual_seed(config.seed)
    plan = make_plan(config)
    trials, windowing = pick_channels(plan.trials, plan.description["ch_names"]), plan.windowing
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
    predictions = np.zeros(len(y), int)
    for fold in plan.folds:
        sides = [np.isin(windows.rows, rows) for rows in (fold.train, fold.validation, fold.test)]
        std, mean = torch.std_mean(x[sides[0]], dim=(0, 2), keepdim=True)
        data = [TensorDataset((x[side] - mean) / std, y[side]) for side in sides]
        predictions[sides[2]] = fit_and_predict(config, *data, classes=len(trials.class_names))
    scores = [
        metrics.balanced_accuracy_score(y[subjects == own], predictions[subjects == own]) for own in set(subjects)
    ]
    print(json.dumps({"seconds": time.perf_counter() - started, "score": np.mean(scores)}))


if __name__ == "__main__":
    main()
