"""How the challenges' entries were chosen: the default model's window, on real tasks with long trials.

python benchmarks/entries.py DIR

DIR is that of `suite.py`, and also holds sequence-learning and bis. Each table has its challenge's measure.
"""

import argparse
import contextlib
import io
import sys
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import eegjax
from benchmarks.suite import TASKS, Task, print_table
from eegjax.cli.runtime import set_up_jax

WINDOW_SECONDS = (2.0, 4.0, 8.0)
EEGAIN = (
    TASKS[0],
    TASKS[2],
    Task("Stress task, same person", "folder_loto", "sam40", "loto"),
    Task("Rated stress, new person", "folder_loso", "sam40/other/rated_stress.csv", "loso"),
    Task("Success in a game, same person", "folder_loto", "sequence-learning", "loto"),
    Task("Depth of anaesthesia, new person", "folder_loso", "bis", "loso"),
)
EEG_MUSIC = (
    TASKS[1],
    Task("Identity, stress task", "folder_identity", "sam40", "trial_kfold"),
    TASKS[0],
    TASKS[2],
    TASKS[3],
)


def scores(task: Task, folder: Path, seconds: float) -> dict[str, Any]:
    config = task.config_for(folder)
    config.data.window_seconds, config.protocol.balance = seconds, False  # The challenges fix the folds.
    with contextlib.redirect_stderr(io.StringIO()):
        return eegjax.evaluate("experts", eegjax.load_data(config), protocol=task.protocol).summary["scores"]


def weighted_f1(task: Task, folder: Path, seconds: float) -> float:
    found = scores(task, folder, seconds)["window"]
    if task.protocol == "loto":
        return float(np.mean([person["weighted_f1"] for person in found["per_subject"]]))
    return found["pooled"]["weighted_f1"]


def trial_accuracy(task: Task, folder: Path, seconds: float) -> float:
    return scores(task, folder, seconds)["trial"]["pooled"]["balanced_accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    set_up_jax()
    for title, measure, tasks in [
        ("Weighted F1 per window", weighted_f1, EEGAIN),
        ("Balanced accuracy per trial", trial_accuracy, EEG_MUSIC),
    ]:
        print(title)
        print_table(
            {task.title: {f"{n:g} s": (measure(task, folder, n), np.nan) for n in WINDOW_SECONDS} for task in tasks}
        )


if __name__ == "__main__":
    main()
