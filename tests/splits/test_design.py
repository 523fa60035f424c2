"""What a label belongs to, and the folds and permutations that follow."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import CONFOUNDED, STUDIES, Study, draw_table
from eegjax.readers.opening import open_folder
from eegjax.splits import PROTOCOLS, Design, design_notes, design_under, make_folds, permute_labels, suitable_protocols


def table_of(label, people=6, sessions=4, trials=12, **options):
    return draw_table(Study("", label, people, sessions, trials, **options), np.random.default_rng(0))


def under(table, protocol, **options):
    design = Design.of(table)
    return design_under(design, protocol, make_folds(table, protocol, seed=0, design=design, **options), table)


def files_by_class():
    table = table_of("block", sessions=1, trials=16, block=4)
    return table.assign(recording=table["onset"] // 4)


TABLES = {
    "trial": table_of("trial"),
    "block": table_of("block", block=3),
    "recording": files_by_class(),
    "session": table_of("session"),
    "stimulus": table_of("stimulus"),
    "person": table_of("person"),
}


@pytest.mark.parametrize("level", TABLES)
def test_the_level_is_found_and_no_single_trial_changes_it(level):
    table, protocol = TABLES[level], "loso" if level == "person" else "trial_kfold"
    expected = under(table, protocol)
    assert (expected.label_level, expected.exceptions) == (level, 0)
    for row in range(0, len(table), 7):
        found = under(table.assign(label=(table["label"] + (table.index == row)) % 2), protocol)
        assert (found.label_level, found.unit, found.within_people, bool(found.confound)) == (
            level,
            expected.unit,
            expected.within_people,
            bool(expected.confound),
        )


def test_a_rare_class_does_not_make_the_label_a_trait():
    assert Design.of(table_of("trial", 10, 1, 20, shares=(19, 1))).label_level == "trial"


def test_blocks_follow_the_onsets_and_not_the_rows():
    assert Design.of(TABLES["block"].sample(frac=1, random_state=0)).label_level == "block"


@pytest.mark.parametrize("own_file", [False, True])
def test_one_class_in_a_stretch_of_its_own_is_enough(own_file):
    table = table_of("trial", 6, 1, 16)
    rest = table["onset"] < 4
    table = table.assign(label=table["label"].mask(rest, 2), recording=rest & own_file)
    assert [under(table, name).confound for name in ("loto", "loso")] == ["block", ""]


def test_rest_that_opens_the_real_flicker_runs_is_found(shared):
    tables = [open_folder(shared / "data/ssvep_exo" / name).table for name in ("trials.csv", "other/with_rest.csv")]
    assert [Design.of(table).label_level for table in tables] == ["trial", "block"]


def test_one_stimulus_for_each_class_is_the_task_itself():
    table = TABLES["trial"]
    assert Design.of(table.assign(stimulus=table["label"].astype(str))).label_level == "trial"


def test_each_persons_own_ratings_of_repeated_stimuli_belong_to_the_stimulus():
    table = TABLES["stimulus"]
    table = table.assign(label=table["label"] ^ (table["subject"].astype(int) % 2))
    assert [under(table, name).confound for name in ("loto", "cross_stimulus", "loso")] == ["stimulus", "", ""]


@pytest.mark.parametrize("level", ["trial", "block", "session", "stimulus", "person"])
@pytest.mark.parametrize("shape", [(2, 3, 40), (40, 2, 4)])
def test_a_sketch_of_the_folds_finds_the_protocols_that_all_folds_do(level, shape, monkeypatch):
    table = table_of(level, *shape, block=2)
    sketched = suitable_protocols(table, Design.of(table))
    monkeypatch.setattr("eegjax.splits.folds._MOST_TRIALS_IN_FULL", len(table))
    assert sketched == suitable_protocols(table, Design.of(table))


def test_a_sketch_has_few_folds_and_parts_every_two_trials():
    folds = make_folds(table := table_of("trial", 1, 1, 300), "loto", seed=0, sketch=True)
    parted = np.eye(len(table), dtype=bool)
    for fold in folds:
        parted[np.ix_(fold.train, fold.test)] = True
    assert (len(folds), parted.all()) == (18, True)


@pytest.mark.parametrize(
    ("level", "protocols"),
    [
        ("trial", "loto loso fixed trial_kfold subject_kfold cross_session cross_stimulus"),
        ("block", "loso fixed subject_kfold cross_session cross_block"),
        ("recording", "loso fixed subject_kfold cross_block"),
        ("session", "loso fixed subject_kfold cross_session"),
        ("stimulus", "cross_stimulus"),
        ("person", "loso fixed subject_kfold"),
    ],
)
def test_the_protocols_that_suit_a_design(level, protocols):
    assert suitable_protocols(TABLES[level], Design.of(TABLES[level])) == [*protocols.split(), "cross_subject_stimulus"]


@pytest.mark.parametrize(
    ("table", "protocol", "unit"),
    [
        (table_of("trial", 2), "loso", "person"),
        (table_of("trial", 4), "fixed", "person"),
        (table_of("trial", 5), "loto", "person"),
        (table_of("trial", 4), "loto", "trial"),
        (table_of("trial", 1, 2), "cross_session", "trial"),
        (table_of("trial", 1, 5), "cross_session", "session"),
        (table_of("session", 1, 4), "cross_session", "session"),
        (table_of("stimulus", 2), "cross_stimulus", "stimulus"),
    ],
)
def test_the_unit(table, protocol, unit):
    assert under(table, protocol).unit == unit


def test_the_calibration_covers_every_protocol():
    assert {study.protocol for study in (*STUDIES, *CONFOUNDED)} == set(PROTOCOLS)


@pytest.mark.parametrize(
    ("table", "protocol", "counts"),
    [
        (table_of("trial", 2, 1, 12, shares=(2, 1)), "loto", [7, 3]),
        (table_of("person", 10, 1, 3, shares=(4, 1)), "loso", [21, 3]),
        (table_of("session", 1, 8, 10), "cross_session", [30, 30]),
        (table_of("trial", 3, 1, 4), "loso", [4, 4]),
    ],
)
def test_balanced_folds_train_on_the_same_counts_whatever_they_test(table, protocol, counts):
    for fold in make_folds(table, protocol, validation_fraction=0, seed=0, balance=True):
        assert np.bincount(table["label"][fold.train]).tolist() == counts


def test_balance_takes_from_the_session_that_is_tested():
    table = table_of("trial", 1, 3, 4)
    for fold in make_folds(table, "loto", validation_fraction=0, seed=0, balance=True):
        absent = table.drop(fold.train)
        assert (sorted(absent["label"]), absent["session"].nunique()) == ([0, 1], 1)


def test_balance_keeps_a_large_session_whole():
    table = table_of("trial", 1, 6, 4)
    table = table.assign(session=np.where(table["session"] == "0", "a", "b"), trial=table.index.astype(str))
    folds = make_folds(table, "cross_session", validation_fraction=0, seed=0, balance=True)
    assert [len(fold.train) for fold in folds] == [20, 4]


@pytest.mark.parametrize(
    ("level", "protocol", "keys"),
    [
        ("person", "loso", ["subject"]),
        ("person", "fixed", ["subject"]),
        ("session", "cross_session", ["subject", "session"]),
        ("recording", "cross_block", ["subject", "recording"]),
        ("stimulus", "loso", ["stimulus"]),
        ("trial", "loto", ["subject", "session", "trial"]),
    ],
)
def test_labels_are_swapped_among_the_groups_that_they_belong_to(level, protocol, keys):
    table = TABLES[level]
    design, generator = under(table, protocol), np.random.default_rng(0)
    draws = pd.DataFrame({number: permute_labels(table, design, generator) for number in range(30)})
    assert draws.groupby([table[key] for key in keys]).nunique().max().max() == 1
    assert (draws.sum() == table["label"].sum()).all()
    assert draws.nunique(axis=1).min() == 2


def test_people_who_are_held_out_swap_their_classes_whole():
    table = TABLES["trial"]
    swapped = permute_labels(table, under(table, "loso"), np.random.default_rng(1)) != table["label"]
    assert set(swapped.groupby(table["subject"]).mean()) == {0, 1}


def test_the_same_order_of_classes_in_everyone_is_pointed_out():
    table = table_of("block", 8, 1, 8, block=4)
    same_order = table.assign(label=table["onset"] // 4)
    assert list(design_notes(table, under(table, "loso"))) == []
    assert ["class by class" in note.message for note in design_notes(same_order, under(same_order, "loso"))] == [True]
