"""Tables with a row of features for each window, as people save them."""

import numpy as np
import pandas as pd
import pytest

from eegjax.errors import UserError
from eegjax.readers.feature_tables.feature_table import open_table

ROWS = pd.DataFrame({"Subject": np.repeat(["b", "a"], 10), "label": np.tile(np.repeat(["rest", "task"], 5), 2)})
VALUES = np.random.default_rng(0).normal(size=(20, 4)).round(5)
TABLE = ROWS.join(pd.DataFrame(VALUES, columns=["HR_mean", "eda_level", "T3", "eeg_alpha"]))
IN_ORDER = np.r_[10:20, :10]


@pytest.fixture
def opened(tmp_path):
    def opened(table, *, saved=None, **options):
        table.to_csv(tmp_path / "a.csv", **{"index": False} | (saved or {}))
        return open_table(tmp_path / "a.csv", **options)

    return opened


def values_of(trials):
    return np.hstack([read() for read in trials.readers]).T


def messages(trials):
    return " ".join(note.message for note in trials.notes)


@pytest.mark.parametrize(
    "saved", [{}, {"index": True}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16"}]
)
@pytest.mark.parametrize("gap", ["", "NA", "nan", "#DIV/0!", "-inf"])
def test_values_and_gaps(opened, saved, gap):
    table = TABLE.copy()
    table.iloc[3, 2] = np.nan
    trials = opened(table, saved=saved | {"na_rep": gap})
    assert trials.ch_names == ("hr_mean", "eda_level", "t3", "eeg_alpha") and trials.class_names == ("rest", "task")
    assert trials.topics == ("heart", "skin_conductance", "other", "other")
    np.testing.assert_allclose(values_of(trials), table.iloc[IN_ORDER, 2:], rtol=1e-6)
    assert trials.labels.tolist() == np.tile(np.repeat([0, 1], 5), 2).tolist()


def test_a_workbook(tmp_path):
    TABLE.to_excel(tmp_path / "a.xlsx", index=False)
    np.testing.assert_allclose(values_of(open_table(tmp_path / "a.xlsx")), VALUES[IN_ORDER], rtol=1e-6)


def test_shuffled_rows_are_put_in_the_order_of_time(opened):
    table = TABLE.assign(time=np.tile(np.arange(10) * 30, 2))
    np.testing.assert_allclose(values_of(opened(table.sample(frac=1, random_state=0))), VALUES[IN_ORDER], rtol=1e-6)
    trials = opened(table.assign(trial=table["label"]).sample(frac=1, random_state=0))
    np.testing.assert_allclose(values_of(trials), VALUES[IN_ORDER], rtol=1e-6)
    assert trials.table[["num_samples", "onset"]].to_numpy().tolist() == [[5, 0], [5, 150]] * 2


def test_what_is_no_feature_is_left_out_and_named(opened):
    extra = {"window_start": range(20), "participant id": 7, "note": "fine", "valence": VALUES[:, 0] * 2, "empty": ""}
    extra |= {"code": np.tile(np.repeat([3, 8], 5), 2), "acc_x_sd": VALUES[:, 1] ** 2}
    trials = opened(TABLE.assign(**extra))
    assert len(trials.ch_names) == 4 and all(name in messages(trials) for name in extra)
    np.testing.assert_allclose(trials.table["movement"].tolist(), VALUES[IN_ORDER, 1:2] ** 2)
    assert opened(TABLE.assign(**extra), signals=["eda", "motion"]).ch_names == ("eda_level", "acc_x_sd")
    assert opened(TABLE.assign(**extra), channels=["T3", "code"]).ch_names == ("t3", "code")


def test_a_code_of_the_label_is_found_although_a_label_is_missing(opened):
    table = TABLE.assign(
        code=(TABLE["label"] == "task") * 7, label=["", *TABLE["label"][1:]], hrv_index=VALUES[:, 0] / 2
    )
    assert opened(table).ch_names[4:] == ("hrv_index",)


def test_other_names_and_targets(opened):
    table = TABLE.rename(columns={"Subject": "ID"}).assign(calm=np.arange(20) % 7, twice=np.arange(20) % 7 * 2 + 1)
    rated = opened(table, columns=["subject=ID"], target="calm", as_numbers=True)
    assert rated.labels.tolist() == (IN_ORDER % 7).tolist() and len(rated.ch_names) == 4
    assert opened(table, columns=["subject=ID"], target="calm", threshold=3).labels.tolist() == list(IN_ORDER % 7 > 3)


def test_repeated_rows_are_copies(opened):
    trials = opened(pd.concat([TABLE, TABLE.iloc[[2]]]))
    assert trials.table["copy"].nunique() == 20 and "row 4; row 22" in messages(trials)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.rename(columns={"Subject": "ID"}), {}, "no column 'subject'.*as in subject=ID"),
        (TABLE.drop(columns="label"), {}, "no column label. Set data.target"),
        (TABLE.assign(trial_id=1), {}, "data.columns=trial=trial_id"),
        (TABLE.assign(trial=1), {}, "row 12: the rows of its trial differ in their label"),
        (TABLE.assign(Subject=["a", ""] * 10), {}, "row 3: its subject is empty"),
        (TABLE.assign(T3=[*VALUES[1:, 0], "l.5"]), {}, "row 21: column 't3' holds 'l.5'"),
        (TABLE.assign(split="dev"), {}, "its split is 'dev'"),
        (ROWS, {}, "has no features"),
        (TABLE, {"signals": ["emg"]}, "asks for emg"),
        (TABLE, {"channels": ["label"]}, "Unknown feature"),
        (TABLE, {"columns": ["file=T3"]}, "names file"),
    ],
)
def test_mistakes_are_refused(opened, table, options, message):
    with pytest.raises(UserError, match=message):
        opened(table, **options)
