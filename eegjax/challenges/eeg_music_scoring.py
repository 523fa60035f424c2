"""Scoring answers to the two tasks of the EEG-Music challenge.

This is apart from `eeg_music`, which every run imports, because the corpus's builder brings in TFDS, a slow import.
"""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from datasets_tfds.eremus import CLASS_NAMES, NUM_NAMED_SUBJECTS
from eegjax.challenges.answers import answer_files, join_by_id, labels_of, read_answers, score_rows
from eegjax.challenges.eeg_music import EMOTION_FILES, IDENTITY_FILES, subject_ids
from eegjax.errors import UserError
from eegjax.files import read_summary
from eegjax.readers.tables import read_table


def score_identity(paths: Sequence[Path], truth: Path) -> dict[str, float]:
    """Returns the balanced accuracy of answers that are subject ids."""

    def to_subject_ids(predictions: pd.Series, workdir: Path) -> list[int]:
        return subject_ids(predictions, read_summary(workdir)["class_names"])

    true = labels_of(read_table(truth, required=["id", "label"]), count=NUM_NAMED_SUBJECTS)
    answers = [
        read_answers(file, count=NUM_NAMED_SUBJECTS, vote="mean_logits", relabel=to_subject_ids)
        for file in answer_files(paths, IDENTITY_FILES.values())
    ]
    return {"balanced accuracy": score_rows(join_by_id(true, answers, truth)).iloc[0]["balanced_accuracy"]}


def score_emotion(paths: Sequence[Path], truth: Path) -> dict[str, float]:
    """Returns the balanced accuracy on each of the two test sets, and their mean.

    A trial's test set is taken from the truth's `subset` column, or else from the name of the file that answers it.
    """
    table = read_table(truth, required=["id", "label"])
    true = labels_of(table, count=len(CLASS_NAMES))
    subset_of_file = {name: subset for subset, name in EMOTION_FILES.items()}
    answers = [
        read_answers(file, count=len(CLASS_NAMES), vote="majority").assign(subset=subset_of_file.get(file.name, ""))
        for file in answer_files(paths, EMOTION_FILES.values())
    ]
    rows = join_by_id(true, answers, truth)
    if "subset" in table.frame:
        subsets = table.frame["subset"].str.lower()
        if (unknown := ~subsets.isin(EMOTION_FILES)).any():
            raise table.error(
                unknown.idxmax(), f"the subset is {subsets[unknown].iloc[0]!r}. Give test_trial or test_subject."
            )
        rows["subset"] = subsets.to_numpy()
    if set(rows["subset"]) != set(EMOTION_FILES):
        raise UserError(
            "The measure is the mean of two test sets. Give both files under their official names, or add a column "
            f"'subset' to {truth.name} that says test_trial or test_subject in every row."
        )
    scores = score_rows(rows, rows["subset"])["balanced_accuracy"]
    return {f"balanced accuracy on {name}": score for name, score in scores.items()} | {"mean of both": scores.mean()}
