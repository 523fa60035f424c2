"""The networks on the tasks of `suite.py`, with the settings of the shipped configs.

python benchmarks/networks.py DIR --models eegnet tsmnet [--tasks 1 8] [--config.KEY=VALUE ...]
python benchmarks/networks.py DIR --models eegnet braindecode --thin   # needs PyTorch and braindecode

Scores are the pooled balanced accuracy per window. Each is printed as soon as it is known. The tenth task, an evoked
response in muse_p300, stays out of the table and its mean.
"""

import argparse
import contextlib
import dataclasses
import functools
import io
import os
import sys
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
from ml_collections import ConfigDict
from sklearn.metrics import balanced_accuracy_score

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.suite import TASKS, Task, Windowed, print_table
from benchmarks.torch_step import TUNED_ENVIRONMENT
from eegjax.cli.overrides import apply_overrides
from eegjax.cli.runtime import set_up_jax
from eegjax.config import resolve
from eegjax.experiment.plan import make_plan
from eegjax.methods.method import Member
from eegjax.methods.store import Store, fit_members

PEER = "braindecode"
# With --thin, only every so many folds of these tasks are trained. Their training sets stay whole.
THINNING = {3: 5, 4: 4, 5: 3, 6: 2}
EVOKED = Task("Oddball, new run", "folder_loto", "muse_p300/other/run_as_session.csv", "cross_session")


def with_uneven_classes(member: Member, labels: np.ndarray) -> Member:
    """Returns the member with all its test trials of the first class, and every fourth of each other."""
    test = member.fold.test
    kept = [test[labels[test] == label][:: 4 if label else 1] for label in np.unique(labels)]
    return dataclasses.replace(member, fold=dataclasses.replace(member.fold, test=np.sort(np.concatenate(kept))))


def our_score(config: ConfigDict, every: int, *, uneven: bool = False) -> float:
    plan = make_plan(config)
    study, members = plan.study, plan.members[: len(plan.folds) : every]
    members = [with_uneven_classes(member, study.trials.labels) for member in members] if uneven else members
    results, _ = fit_members(plan.method, study, members, Store())
    if diverged := [fitted.name for fitted in results if not fitted.trained]:
        raise ValueError(f"The model of {diverged[0]} diverged, so there is no pooled score.")
    rows = study.windowing.cut(study.trials, np.concatenate([member.fold.test for member in members])).rows
    answers = np.concatenate([fitted.test_logits for fitted in results]).argmax(1)
    return balanced_accuracy_score(study.trials.table["label"][rows], answers)


def peer_answers(x: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray, epochs: int) -> np.ndarray:
    """Trains braindecode's EEGNet with the settings of its tutorial on trialwise decoding.

    That stops after 4 epochs, and drops a short last batch, which would leave the small folds without a single step.
    So it gets our number of epochs, and all batches.
    """
    with warnings.catch_warnings(action="ignore"):
        import torch
        from braindecode import EEGClassifier
        from braindecode.models import EEGNet
        from skorch.callbacks import LRScheduler

        torch.manual_seed(0)
        torch.set_flush_denormal(True)
        x = ((x - x[train].mean((0, 2), keepdims=True)) / x[train].std((0, 2), keepdims=True)).astype(np.float32)
        classes = np.arange(y.max() + 1)
        module = EEGNet(n_chans=x.shape[1], n_outputs=len(classes), n_times=x.shape[2])
        classifier = EEGClassifier(
            module.to(memory_format=torch.channels_last),
            optimizer=torch.optim.AdamW,
            optimizer__lr=6.25e-4,
            optimizer__weight_decay=0,
            batch_size=64,
            max_epochs=epochs,
            callbacks=[LRScheduler("CosineAnnealingLR", T_max=max(epochs - 1, 1))],
            train_split=None,
            iterator_train__drop_last=False,
            classes=classes,
            verbose=0,
        )
        return classifier.fit(x[train], y[train]).predict(x[test])


def peer_score(config: ConfigDict, every: int) -> float:
    data = Windowed.of(config)
    os.environ.update(TUNED_ENVIRONMENT)  # For the workers.
    folds = data.folds[::every]
    jobs = (joblib.delayed(peer_answers)(data.x, data.y, *fold, config.train.epochs) for fold in folds)
    answers = np.concatenate(joblib.Parallel(-1)(jobs))
    return balanced_accuracy_score(np.concatenate([data.y[test] for _, test in folds]), answers)


def config_of(number: int, folder: Path, name: str) -> ConfigDict:
    if number <= len(TASKS):
        return TASKS[number - 1].config_for(folder, name=name)
    config = EVOKED.config_for(folder, name=name)
    config.data.subjects = ("s01",)  # The person who shows a response.
    config.data.window_seconds = 0.5  # The trials' length.
    config.model.options.tsception = {"kernel_seconds": (0.25, 0.125, 0.0625)}  # Its usual filters need 0.55 s.
    return config


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the recording sets")
    parser.add_argument(
        "--tasks", type=int, nargs="+", choices=range(1, 11), default=range(1, 11), help="by their columns"
    )
    parser.add_argument("--models", nargs="+", default=["eegnet"], help=f"also {PEER}, for its EEGNet")
    parser.add_argument("--thin", action="store_true", help="train only some folds of the four largest tasks")
    parser.add_argument(
        "--uneven", action="store_true", help="keep a quarter of the test trials of all classes but one"
    )
    arguments, flags = parser.parse_known_args()
    set_up_jax()
    rows = {}
    for number in arguments.tasks:
        task, every = [*TASKS, EVOKED][number - 1], THINNING.get(number, 1) if arguments.thin else 1
        for name in arguments.models:
            config = config_of(number, arguments.folder, "eegnet" if name == PEER else name)
            apply_overrides(config, flags)
            started = time.perf_counter()
            with contextlib.redirect_stderr(io.StringIO()):
                ours = functools.partial(our_score, uneven=arguments.uneven)
                score = (peer_score if name == PEER else ours)(resolve(config), every)
            rows.setdefault(task.title, {})[name] = score, (seconds := time.perf_counter() - started)
            print(f"{number} {task.title}, {name}: {score:.3f} in {seconds:.0f} s", flush=True)
    rows.pop(EVOKED.title, None)
    if rows:
        print_table(rows)


if __name__ == "__main__":
    main()
