"""The EEG-Music challenge, on the EREMUS corpus: its submission files and its measure.

It has two tasks, to identify the listener and to recognise their emotion. A submission has one CSV file per test set:
`test_trial` holds new trials of people seen in training, and `test_subject` holds new people.
"""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from eegjax.files import write_table

IDENTITY_FILES = {"test_trial": "results_subject_identification_test_trial.csv"}
EMOTION_FILES = {
    "test_trial": "results_emotion_recognition_test_trial.csv",
    "test_subject": "results_emotion_recognition_test_subject.csv",
}
FILES = (*IDENTITY_FILES.values(), *EMOTION_FILES.values())


def write_submission(trials: pd.DataFrame, folder: Path, target: str, class_names: Sequence[str]) -> list[str]:
    """Writes a table of `id` and `prediction` for each test set of the target's task, and returns the files' names."""
    files = EMOTION_FILES
    if target == "subject":
        files = IDENTITY_FILES
        trials = trials.assign(prediction=subject_ids(trials["prediction"], class_names))
    for subset, name in files.items():
        test_set = trials[trials["subset"] == subset]
        write_table(test_set[["trial", "prediction"]].rename(columns={"trial": "id"}), folder / name)
    return list(files.values())


def subject_ids(predictions: pd.Series, class_names: Sequence[str]) -> list[int]:
    """Returns the subject id for each predicted class index. The two differ if a run leaves people out."""
    return [int(class_names[index]) for index in predictions]


def measure_lines(scores: dict[str, Any], protocol: str) -> list[str]:
    """Returns a line on the balanced accuracy averaged over the test sets, which only the official split has."""
    if protocol != "fixed":
        return []
    sets = scores["trial"].get("per_subset", {"all": scores["trial"]["pooled"]}).values()
    mean = statistics.mean(of_set["balanced_accuracy"] for of_set in sets)
    return [f"The challenge's measure: balanced accuracy per trial {mean:.3f}, the mean of {len(sets)} sets."]
