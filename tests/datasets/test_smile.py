import fractions
import io

import numpy as np
import pandas as pd
import pytest

from eegjax.errors import UserError
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate

NAME = "dataset_smile_challenge.npy"


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    return simulate("smile", tmp_path_factory.mktemp("smile"), subjects=1)


def saved(value):
    np.save(buffer := io.BytesIO(), value)
    return buffer.getvalue()


def changed(data, part, *keys, to):
    tree = np.load(io.BytesIO(data), allow_pickle=True).item()
    parent = tree[part][keys[0]] if len(keys) > 1 else tree[part]
    parent[keys[-1]] = to(parent[keys[-1]])
    return saved(tree)


def test_rows_are_trials_with_nan_where_masked(download):
    trials = open_corpus("smile", download)
    tree = np.load(download / NAME, allow_pickle=True).item()
    assert trials.features and trials.simulated
    assert trials.class_names == ("no stress", "stress")
    names = [trials.ch_names[index] for index in (0, 8, 20, 276, -1)]
    assert names == ["ecg_1", "gsr_1", "deep_c_1", "deep_t_1", "deep_t_64"]
    assert trials.sfreq == 1 / 60
    for name, labels in (("train", np.minimum(tree["train"]["labels"], 1)), ("test", [-1] * 22)):
        rows = trials.table[trials.table["session"] == name]
        expected_rows = [["", str(row + 1), name, label] for row, label in enumerate(labels)]
        assert rows[["subject", "trial", "split", "label"]].to_numpy().tolist() == expected_rows
        hand, deep = tree[name]["hand_crafted_features"], tree[name]["deep_features"]
        pairs = [(hand[f"{sensor}_features"], hand[f"{sensor}_masking"]) for sensor in ("ECG", "GSR")]
        pairs += [(deep[f"ECG_features_{model}"], deep["masking"]) for model in "CT"]
        expected = np.dstack([np.where(mask[..., None], values, np.nan) for values, mask in pairs]).astype(np.float32)
        np.testing.assert_array_equal([trials.readers[row]().T for row in rows.index], expected)
        counts = {note.kind: note.count for note in trials.notes if f"{name}/ECG_features " in note.message}
        assert counts == {"missing": (hand["ECG_masking"] == 0).sum(), "repaired": 1}
    assert not tree["test"]["labels"].any()
    assert pd.read_csv(download / "true_labels.csv")["label"].value_counts().tolist() == [11, 11]


def test_source_may_be_the_file_and_infinity_counts_as_masked(download, tmp_path):
    data = changed((download / NAME).read_bytes(), "test", "deep_features", "ECG_features_T", to=lambda x: x + np.inf)
    (tmp_path / "renamed.npy").write_bytes(data)
    trials = open_corpus("smile", tmp_path / "renamed.npy")
    assert len(trials) == 46 + 22
    assert np.isnan(trials.select(trials.table.query("split == 'test'").index).readers[0]()[276:]).all()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-2000], ""),
        (lambda data: b"", "empty"),
        (lambda data: b"<html>" * 100, "not a complete"),
        (lambda data: saved(np.zeros(3)), "not SMILE's dictionary"),
        (lambda data: data.replace(b"(), }" + b" " * 13, b"(999999999999,), }", 1), "shape .999999999999"),
        (lambda data: saved({"train": fractions.Fraction(1, 2)}), "Fraction"),
        (lambda data: saved({"train": {}}), "no array of numbers at train/hand_crafted_features"),
        (lambda data: changed(data, "train", "labels", to=lambda x: x - 1), "from 0 to 6"),
        (lambda data: changed(data, "test", "deep_features", "masking", to=lambda x: x[1:]), "has the shape"),
        (lambda data: changed(data, "train", "deep_features", "masking", to=lambda x: 2 * x), "0 or 1"),
    ],
)
def test_bad_file_is_named_and_leaves_no_cache(download, tmp_path, cache, damage, cause):
    (tmp_path / "dataset_smile.npy").write_bytes(damage((download / NAME).read_bytes()))
    with pytest.raises(UserError, match=rf"dataset_smile\.npy.*{cause}"):
        open_corpus("smile", tmp_path)
    assert not list(cache.glob("smile/*"))
