import numpy as np
import pandas as pd
import pytest

from eegjax.data.targets import assign_labels, select_subjects
from eegjax.data.trials import UNLABELLED, Trials
from eegjax.errors import UserError


def trials_of(subjects, **columns):
    table = pd.DataFrame({"dataset": "folder", "subject": subjects, "label": UNLABELLED, "split": ""})
    table = table.assign(valence=np.nan, arousal=np.nan, dominance=np.nan).assign(**columns)
    return Trials(table, [lambda row=row: row for row in range(len(table))], ("Cz",), ("rest", "task"))


def rows_of(trials):
    return [reader() for reader in trials.readers]


@pytest.mark.parametrize(
    ("subjects", "rows"),
    [([], [0, 1, 2, 3, 4]), ([7], [0, 3]), (["07"], [0, 3]), ([0], [1]), (["ann", 7, "7"], [0, 2, 3]), ("10", [4])],
)
def test_subjects_match_as_text_or_number(subjects, rows):
    assert rows_of(select_subjects(trials_of(["7", "00", "ann", "7", "10"]), subjects)) == rows


def test_only_exact_text_tells_padded_ids_apart():
    trials = trials_of(["7", "07"])
    assert rows_of(select_subjects(trials, ["07"])) == [1]
    with pytest.raises(UserError, match="could be '07' or '7'"):
        select_subjects(trials, [7])


def test_an_unknown_subject_lists_those_present():
    with pytest.raises(UserError, match=r"no subject 3\. Choose from: 1, 2, 10"):
        select_subjects(trials_of(["10", "2", "1"]), [1, 3])


def test_the_threshold_is_low_and_unrated_trials_go():
    trials = trials_of(["1"] * 4, arousal=[3, np.nan, 3.5, 1])
    result = assign_labels(trials, target="arousal", threshold=3)
    assert (rows_of(result), result.table["label"].tolist()) == ([0, 2, 3], [0, 1, 0])
    assert result.class_names == ("low", "high")
    assert [(note.kind, note.count) for note in result.notes] == [("skipped", 1)]
    assert (trials.table["label"] == UNLABELLED).all()


def test_the_corpus_keeps_its_own_classes():
    result = assign_labels(trials_of(["1"] * 3, label=[1, UNLABELLED, 0]), target="label", threshold=None)
    assert (result.table["label"].tolist(), result.class_names) == ([1, 0], ("rest", "task"))


@pytest.mark.parametrize(
    ("target", "threshold", "message"),
    [
        ("label", None, "no label. Set data.target to one of: valence, arousal"),
        ("dominance", 3, "no dominance"),
        ("valance", 3, "Did you mean 'valence'"),
        ("valence", None, "data.threshold is None"),
        ("valence", 5, r"\(1 to 5\)"),
    ],
)
def test_bad_targets_are_explained(target, threshold, message):
    with pytest.raises(UserError, match=message):
        assign_labels(trials_of(["1", "1"], valence=[1, 5], arousal=[2, 4]), target=target, threshold=threshold)
