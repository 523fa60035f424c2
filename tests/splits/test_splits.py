import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import Study, draw_table
from eegjax.data.trials import ID_COLUMNS, UNLABELLED
from eegjax.errors import UserError
from eegjax.splits import Design, Fold, fold_notes, make_folds
from eegjax.splits.columns import Columns
from eegjax.splits.folds import check_fold


def table_of(*people, dataset="seed"):
    """One list of labels per person. The last person is the fixed split's test subject."""
    rows = [
        (dataset, str(subject), "1", str(trial), label, "test" if subject == len(people) else "train")
        for subject, labels in enumerate(people, start=1)
        for trial, label in enumerate(labels, start=1)
    ]
    return pd.DataFrame(rows, columns=[*ID_COLUMNS, "label", "split"])


def subjects(table, rows):
    return set(table["subject"].iloc[rows])


def validation_ids(table, protocol, seed=0):
    ids = table[ID_COLUMNS].to_numpy()
    return {fold.name: set(map(tuple, ids[fold.validation])) for fold in make_folds(table, protocol, seed=seed)}


def test_loto_tests_each_trial_once_and_validates_on_each_class():
    table = table_of([0, 1, 2] * 10, [0, 1, 2] * 10)
    folds = make_folds(table, "loto", seed=0)
    assert [fold.test.tolist() for fold in folds] == [[row] for row in range(60)]
    assert folds[36].name == "seed/subject 2/session 1/trial 7"
    for fold in folds:
        of_subject = np.flatnonzero(table["subject"] == table["subject"][fold.test[0]])
        assert sorted([*fold.train, *fold.validation, *fold.test]) == of_subject.tolist()
        assert np.bincount(table["label"][fold.validation]).tolist() == [2, 2, 2]
    assert fold_notes(table, folds) == []


def test_loso_keeps_people_whole():
    table = table_of(*[[0, 1]] * 11)
    folds = make_folds(table, "loso", seed=0)
    assert [fold.name for fold in folds] == [f"seed/subject {number}" for number in range(1, 12)]
    for fold in folds:
        sides = (fold.train, fold.validation, fold.test)
        assert [len(subjects(table, rows)) for rows in sides] == [8, 2, 1]
        assert sorted(np.concatenate(sides)) == list(range(22))


def test_equal_ids_in_two_corpora_are_two_people():
    table = pd.concat([table_of([0, 1]), table_of([0, 1], dataset="deap")], ignore_index=True)
    folds = make_folds(table, "loso", seed=0)
    assert {fold.name: fold.test.tolist() for fold in folds} == {"deap/subject 1": [2, 3], "seed/subject 1": [0, 1]}


def test_a_trait_of_the_person_is_validated_on_each_class():
    table = table_of(*[[0, 0]] * 8, *[[1, 1]] * 3)
    assert all(set(table["label"][fold.validation]) == {0, 1} for fold in make_folds(table, "loso", seed=0))


@pytest.mark.parametrize("protocol", ["loto", "loso", "fixed", "trial_kfold", "subject_kfold"])
def test_validation_never_takes_the_last_of_a_class(protocol):
    table = table_of([0, 0, 1, 2], [0, 0, 1], [0, 1, 1], [0, 1])
    for seed in range(5):
        for fold in make_folds(table, protocol, validation_fraction=0.9, seed=seed):
            assert set(table["label"][fold.validation]) <= set(table["label"][fold.train])


# Not trial_kfold, whose test sets are stratified, so that other labels make other folds.
@pytest.mark.parametrize("protocol", ["loto", "loso", "fixed", "subject_kfold"])
def test_validation_follows_the_seed_but_not_row_order_or_test_labels(protocol):
    table = table_of(*[[0, 1] * 4] * 9)
    expected = validation_ids(table, protocol)
    assert validation_ids(table, protocol, seed=1) != expected
    assert validation_ids(table.sample(frac=1, random_state=0), protocol) == expected
    fold = make_folds(table, protocol, seed=0)[-1]
    table.loc[fold.test, "label"] = 0
    assert validation_ids(table, protocol)[fold.name] == expected[fold.name]


def test_loto_does_not_depend_on_who_else_is_loaded():
    table = table_of(*[[0, 1] * 5] * 3)
    alone = validation_ids(table[table["subject"] == "2"], "loto")
    assert len(alone) == 10
    assert alone.items() <= validation_ids(table, "loto").items()


@pytest.mark.parametrize("protocol", ["loto", "loso", "fixed", "trial_kfold", "subject_kfold"])
def test_a_fraction_of_zero_leaves_no_validation(protocol):
    table = table_of(*[[0, 1] * 3] * 4)
    folds = make_folds(table, protocol, validation_fraction=0, seed=0)
    (note,) = fold_notes(table, folds)
    assert "no validation" in note.message
    assert note.count == len(folds)


def test_fixed_honours_the_split_column():
    table = table_of([0, 1, UNLABELLED], [0, 1], [0, 1], [UNLABELLED])
    table["split"] = table["subject"].map({"1": "train", "2": "validation", "3": "", "4": "test"})
    (fold,) = make_folds(table, "fixed", seed=0)
    assert (fold.train.tolist(), fold.validation.tolist(), fold.test.tolist()) == ([0, 1], [3, 4], [7])
    assert [(note.kind, note.count) for note in fold_notes(table, [fold])] == [("skipped", 3)]


def test_test_subjects_replace_the_split_column():
    table = table_of(*[[0, 1] * 2] * 6)
    (fold,) = make_folds(table, "fixed", seed=0, test_subjects=["01"])
    assert subjects(table, fold.test) == {"1"}
    assert (len(fold.train), len(fold.validation), len(subjects(table, fold.validation))) == (16, 4, 1)


def test_a_fixed_split_within_people_validates_on_their_trials():
    table = table_of(*[[0, 1] * 4] * 3)
    table["split"] = np.where(table["trial"].isin(["7", "8"]), "test", "train")
    (fold,) = make_folds(table, "fixed", seed=0)
    assert table.iloc[fold.validation].groupby(["subject", "label"]).size().tolist() == [1] * 6


def test_loto_runs_with_awkward_subjects_and_counts_them():
    table = table_of([0, 1] * 3, [1, 1, 1], [0, 0, 0, 1], [0, 1], [0])
    folds = make_folds(table, "loto", seed=0)
    assert len(folds) == 15
    lacking, unvalidated, unused = fold_notes(table, folds)
    assert (lacking.count, unvalidated.count, unused.count) == (3, 2, 1)


@pytest.mark.parametrize(
    ("table", "protocol", "options", "message"),
    [
        (table_of([0, 1], [0, 1]), "loto", {}, "one trial per person.*'loso'"),
        (table_of([0, 0], [1, 1], [1, 1]), "loto", {}, "nobody has trials of two classes.*'loso'"),
        (table_of([0, 1, 0, 1]), "loso", {}, "two people.*'loto'"),
        (table_of([0, 0], [1, 1]), "loso", {}, "no two people share a class"),
        (table_of([0, 1, 0, 1]), "fixed", {}, "no training subject.*'loto'"),
        (table_of([0, 1], [0, 1]).assign(split="train"), "fixed", {}, "no test subject.*'loso'"),
        (table_of([0, 1], [0, 1]), "fixed", {"test_subjects": ["3"]}, "no subject '3'"),
        (table_of([0, 1], [0, 1]), "loso", {"test_subjects": ["1"]}, "Use 'fixed'"),
        (table_of([0, 1], [0, 1]), "loso", {"validation_fraction": 1}, "validation_fraction is 1"),
        (table_of([0, 1], [0, 1]).assign(trial="1"), "loso", {}, "listed twice"),
        (table_of([0, 1], [0, 1]), "LOSO", {}, "Did you mean 'loso'"),
    ],
)
def test_refusals_give_the_reason_and_the_way_out(table, protocol, options, message):
    with pytest.raises(UserError, match=message):
        make_folds(table, protocol, seed=0, **options)


@pytest.mark.parametrize(
    ("sides", "message"),
    [
        (([0, 1], [], [1]), "trial 2 in its training set and again in its test set"),
        (([0], [1], [1]), "validation set and again in its test set"),
        (([0], [3], [1]), "trial 1 in its training set and again in its validation set"),
        (([], [0], [1]), "no training trials"),
        (([0], [], [-2]), "outside the table"),
    ],
)
def test_check_fold_refuses(sides, message):
    table = table_of([0, 1, 0, 1]).assign(trial=["1", "2", "3", "1"])
    with pytest.raises(UserError, match=message):
        check_fold(Columns(table, Design.of(table)), Fold("fold", *(np.array(rows, dtype=int) for rows in sides)))


def held_out(table, folds, column):
    return [sorted(set(table[column].iloc[fold.test])) for fold in folds]


def test_trial_kfold_stays_within_a_person_and_keeps_neighbours_together():
    table = table_of([0, 1] * 6, [0, 0, 1, 1])
    folds = make_folds(table, "trial_kfold", seed=0, num_folds=3)
    assert [fold.test.tolist() for fold in folds] == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11], [12, 14], [13, 15]]
    assert [subjects(table, fold.train) for fold in folds] == [{"1"}] * 3 + [{"2"}] * 2


def test_subject_kfold_balances_a_trait_over_folds():
    table = table_of(*[[0, 0]] * 3, *[[1, 1]] * 3)
    folds = make_folds(table, "subject_kfold", seed=0, num_folds=3)
    assert held_out(table, folds, "subject") == [["1", "4"], ["2", "5"], ["3", "6"]]
    assert all(subjects(table, fold.train).isdisjoint(subjects(table, fold.validation)) for fold in folds)


@pytest.mark.parametrize(("protocol", "column"), [("cross_session", "session"), ("cross_stimulus", "stimulus")])
def test_a_session_or_stimulus_is_left_out_whole(protocol, column):
    table = table_of([0, 0, 1, 1] * 3).assign(session=list("111122223333"), stimulus=list("abcd" * 3))
    folds = make_folds(table, protocol, seed=0)
    assert held_out(table, folds, column) == [[value] for value in table[column].unique()]
    for fold in folds:
        assert table[column][fold.test[0]] not in set(table[column].iloc[[*fold.train, *fold.validation]])


@pytest.mark.parametrize(
    ("protocol", "columns", "reason"),
    [
        ("cross_session", {}, "more than one session"),
        ("cross_session", {"session": list("1122")}, "leaves one class"),
        ("cross_stimulus", {}, "stimulus of some trials is unknown"),
    ],
)
def test_sessions_and_stimuli_that_cannot_be_left_out_are_refused(protocol, columns, reason):
    with pytest.raises(UserError, match=reason):
        make_folds(table_of([0, 0, 1, 1]).assign(**columns), protocol, seed=0)


def test_identification_trains_on_everyone_and_tests_on_other_trials():
    table = table_of([0, 0], [1, 1], [2, 2])
    design = Design.of(table, identification=True)
    folds = make_folds(table, "trial_kfold", seed=0, design=design)
    assert [(fold.train.tolist(), fold.test.tolist()) for fold in folds] == [
        ([1, 3, 5], [0, 2, 4]),
        ([0, 2, 4], [1, 3, 5]),
    ]
    for protocol in ("loso", "subject_kfold", "fixed"):
        with pytest.raises(UserError, match="trial_kfold"):
            make_folds(table, protocol, seed=0, design=design)
    table = table_of([0], [1])
    with pytest.raises(UserError, match="one trial per person"):
        make_folds(table, "trial_kfold", seed=0, design=Design.of(table, identification=True))


@pytest.mark.parametrize("balance", [False, True])
def test_new_people_are_tested_on_new_stimuli_and_every_trial_once(balance):
    table = draw_table(Study("", "stimulus", 7, 2, 13, shares=(2, 1)), np.random.default_rng(0))
    folds = make_folds(table, "cross_subject_stimulus", seed=0, num_folds=3, balance=balance)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(table.index)
    counts = set()
    for fold in folds:
        learned, tested = table.iloc[fold.labelled], table.iloc[fold.test]
        assert all(set(learned[key]).isdisjoint(tested[key]) for key in ("subject", "stimulus"))
        counts.add(tuple(learned.groupby("label")["stimulus"].nunique()))
    assert (len(folds), len(counts) == 1) == (9, balance)


def test_new_stimuli_need_names():
    table = draw_table(Study("", "trial", 4), np.random.default_rng(0)).assign(stimulus="")
    with pytest.raises(UserError, match=r"stimulus of some trials is unknown.*data\.columns"):
        make_folds(table, "cross_subject_stimulus", seed=0)
