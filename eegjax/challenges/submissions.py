"""The files that the EEG-Music and SMILE challenges ask for."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from eegjax.files import write_table, writing

# For each EEG-Music task, the file of each test set.
EREMUS_FILES = {
    "eremus_identity": {"test_trial": "results_subject_identification_test_trial.csv"},
    "eremus_emotion": {
        "test_trial": "results_emotion_recognition_test_trial.csv",
        "test_subject": "results_emotion_recognition_test_subject.csv",
    },
}
SMILE_FILE, SMILE_MEMBER = "answer.zip", "answer.txt"
SUBMISSION_FILES = (*(name for task in EREMUS_FILES.values() for name in task.values()), SMILE_FILE)


def write_submissions(
    trials: pd.DataFrame, folder: Path, *, dataset: str, target: str, class_names: Sequence[str]
) -> list[str]:
    """Writes the corpus's files, if it has any, from one prediction per test trial. Returns their names."""
    if dataset == "smile":
        answers = trials.sort_values("trial", key=lambda ids: ids.astype(int))["prediction"]
        with writing(folder / SMILE_FILE) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            member = zipfile.ZipInfo(SMILE_MEMBER)  # Without a date, so that equal answers give equal bytes.
            member.external_attr = 0o644 << 16
            archive.writestr(member, "".join(f"{answer}\n" for answer in answers))
        return [SMILE_FILE]
    if dataset != "eremus":
        return []
    if target == "subject":
        trials = trials.assign(prediction=[int(class_names[index]) for index in trials["prediction"]])
    names = EREMUS_FILES["eremus_identity" if target == "subject" else "eremus_emotion"]
    for subset, name in names.items():
        own = trials[trials["subset"] == subset]
        write_table(own[["trial", "prediction"]].rename(columns={"trial": "id"}), folder / name)
    return list(names.values())
