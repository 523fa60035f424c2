"""MAT and NumPy files that hold trials, or a recording with its events."""

import numpy as np
import pytest

from eegjax.errors import UserError
from eegjax.readers import open_folder
from tests.readers.format_fixtures import NAMES, write_mat5, write_mat73
from tests.readers.readings import assert_samples, found, said, waves

EEG = waves(3, 1200)
X, Y = EEG.reshape(3, 6, 200).transpose(1, 0, 2), np.array([0, 0, 1, 0, 1, 1])
TRIALS = [(str(label), 200 * index, 200) for index, label in enumerate(Y)]
AT = np.array([100, 400, 700])


def write_npz(path, variables):
    np.savez(path, **variables)
    return path


@pytest.fixture(params=[("a.npz", write_npz), ("a.mat", write_mat5), ("a.mat", write_mat73)], ids=["npz", "v5", "v7.3"])
def save(request, tmp_path):
    name, write = request.param
    return lambda variables: write(tmp_path / name, variables)


@pytest.fixture(params=[write_mat5, write_mat73], ids=["v5", "v7.3"])
def mat(request, tmp_path):
    return lambda variables: request.param(tmp_path / "a.mat", variables)


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0)])
def test_trials_with_labels_in_any_order_of_axes(save, order):
    trials = open_folder(save({"X": X.transpose(order), "y": Y, "fs": 100}))
    assert (found(trials), trials.sfreq) == (TRIALS, 100)
    assert_samples(trials, EEG)


def test_arrays_give_ids_channels_and_texts(save):
    variables = {"data": X, "labels": [*"aababb"], "subjects": [1, 1, 1, 2, 2, 2], "ch_names": NAMES, "groups": Y}
    trials = open_folder(save(variables), sfreq=100)
    assert (trials.ch_names, trials.class_names, trials.labels.tolist()) == (tuple(NAMES), ("a", "b"), Y.tolist())
    assert trials.table["subject"].tolist() == [*"111222"]
    assert "'groups' looks like an identifier" in said(trials)


@pytest.mark.parametrize("variables", [{"X": X[:, None], "y": np.eye(2)[Y]}, {"X": X[:, :1], "y": Y[:, None]}])
def test_axes_of_one_and_one_hot_labels(tmp_path, variables):
    trials = open_folder(write_npz(tmp_path / "a.npz", variables), sfreq=100)
    assert found(trials) == TRIALS
    assert_samples(trials, EEG[: len(trials.ch_names)])


def test_training_and_test_arrays_give_the_fixed_split(save):
    trials = open_folder(save({"X_train": X[:4], "y_train": Y[:4], "X_test": X[4:], "y_test": Y[4:]}), sfreq=100)
    expected = zip(["train"] * 4 + ["test"] * 2, Y, X[:, 0, 0], strict=True)
    read = zip(trials.table["split"], trials.labels, (read()[0, 0] for read in trials.readers), strict=True)
    assert sorted(read) == sorted(expected)


def test_shuffled_windows_of_one_trial_are_one_trial(tmp_path):
    trials = open_folder(write_npz(tmp_path / "a.npz", {"X": X, "y": Y, "trial": [7, 8, 9, 7, 9, 9]}), sfreq=100)
    assert trials.table[["trial", "num_samples"]].to_numpy().tolist() == [["7", 400], ["8", 200], ["9", 600]]
    np.testing.assert_array_equal(trials.readers[0](), np.hstack(X[[0, 3]]))
    assert [piece.start for piece in trials.table["breaks"][0].pieces] == [0, 200]


def test_a_file_of_trials_for_each_class(tmp_path, listed):
    np.save(tmp_path / "a.npy", X)
    assert found(listed("file,subject,label,sfreq", "a.npy,1,rest,100")) == [("rest", *rest) for _, *rest in TRIALS]


def test_where_either_axis_could_be_time_the_values_decide(tmp_path):
    dense = waves(4 * 128, 100).reshape(4, 128, 100)
    with pytest.raises(UserError, match=r"Cannot tell which axis.*ch_names"):
        open_folder(write_npz(tmp_path / "a.npz", {"X": dense, "y": Y[:4]}), sfreq=100)
    named = {"X": dense, "y": Y[:4], "ch_names": [f"E{number}" for number in range(128)]}
    assert len(open_folder(write_npz(tmp_path / "a.npz", named), sfreq=100).ch_names) == 128
    assert len(open_folder(write_npz(tmp_path / "a.npz", {"X": dense[:, :64], "y": Y[:4]}), sfreq=100).ch_names) == 64


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"X": waves(40, 500), "y": np.arange(40) % 2}, "its rows are trials"),
        ({"X": waves(500, 20), "y": np.arange(500) % 2}, "a trial in each row"),
        ({"X": X, "y": np.array(list("aababb"), object)}, r"never unpickled.*astype\(str\)"),
        ({"X": X.transpose(1, 2, 0)}, "which axis is trials"),
        ({"rest": X, "task": X}, "several arrays"),
    ],
)
def test_unclear_arrays_are_refused(tmp_path, variables, message):
    with pytest.raises(UserError, match=message):
        open_folder(write_npz(tmp_path / "a.npz", variables), sfreq=100)


@pytest.mark.parametrize("rate", [{"fsample": 100}, {}])
def test_a_fieldtrip_structure_with_trials_of_several_lengths(mat, rate):
    parts = np.split(EEG, [200, 500], axis=1)
    data = {"label": NAMES, "trial": parts, "time": [np.arange(part.shape[1]) / 100 - 0.5 for part in parts]}
    data |= {
        "trialinfo": np.array([[1, 30], [2, 50], [1, 40]]),
        "sampleinfo": np.array([[1, 200], [150, 449], [900, 1599]]),
    }
    path = mat({"data": data | rate | {"elec": {"tra": np.eye(70)}}})
    trials = open_folder(path)
    assert (found(trials), trials.sfreq, trials.ch_names) == (
        [("1", 0, 200), ("2", 200, 300), ("1", 500, 700)],
        100,
        tuple(NAMES),
    )
    assert "Epochs share samples" in said(trials)
    assert open_folder(path, target="trialinfo_2").labels.tolist() == [0, 2, 1]
    assert_samples(trials, EEG)


EVENTS = {
    "OpenViBE": (
        {"stims": np.column_stack([AT / 100 + 5, [1, 2, 1], [0] * 3]), "sampleTime": np.arange(1200) / 100 + 5},
        "121",
    ),
    "Berlin": ({"mrk": {"pos": AT + 1, "y": np.array([-1, 0, -1])}}, ["-1", "0", "-1"]),
    "Berlin, in milliseconds": (
        {"mrk": {"time": (AT + 1) * 10, "y": np.eye(2)[:, [0, 1, 0]], "className": ["l", "r"]}},
        "lrl",
    ),
    "BioSig": ({"h": {"EVENT": {"POS": AT + 1, "TYP": np.array([769, 770, 769])}}}, ["769", "770", "769"]),
    "EEGLAB": ({"event": {"latency": [101.0, 401.0, 701.0], "type": ["a", "b", "a"]}}, "aba"),
    "FieldTrip": (
        {"event": {"sample": [101.0, 401.0, 701.0], "value": [3.0, 4.0, 3.0], "type": ["trigger"] * 3}},
        "343",
    ),
    "a code for each sample": ({"trig": np.isin(np.arange(1200), AT) * (1 + np.arange(1200) // 500)}, "112"),
    "a matrix of samples": ({"events": np.column_stack([AT + 1, [5, 6, 5]]).T}, "565"),
    "a matrix of seconds": ({"markers": np.column_stack([[5, 6, 5], AT / 100])}, "565"),
}


@pytest.mark.parametrize("kind", EVENTS)
def test_events_in_a_mat_file(mat, kind):
    variables, classes = EVENTS[kind]
    trials = open_folder(mat({"cnt": EEG.T, "nfo": {"fs": 100, "clab": NAMES}} | variables), event_seconds=2)
    assert found(trials) == [(name, start, 200) for name, start in zip(classes, AT, strict=True)]
    assert_samples(trials, EEG)


def test_runs_with_their_own_events_and_marks_of_artefacts(mat):
    run = {"trial": np.array([51, 251, 501]), "y": np.array([1, 2, 2]), "fs": 100, "classes": ["left", "right"]}
    runs = [
        run | {"X": part.T, "artifacts": np.array(flags)}
        for part, flags in zip(np.hsplit(EEG, 2), [[0, 1, 0], [0] * 3], strict=True)
    ]
    trials = open_folder(mat({"data": runs}), event_seconds=1)
    assert found(trials) == [("1", 50, 100), ("2", 500, 100), ("1", 650, 100), ("2", 850, 100), ("2", 1100, 100)]
    assert "marks as rejected" in said(trials) and "'part' looks like an identifier" in said(trials)
    assert_samples(trials, EEG)


def test_a_cell_for_each_trial(mat):
    cells = [
        {"eeg": trial, "label": label, "subject": index // 3}
        for index, (trial, label) in enumerate(zip(X, Y, strict=True))
    ]
    trials = open_folder(mat({"trials": cells, "fs": 100}))
    assert (found(trials), trials.table["subject"].tolist(), trials.notes) == (TRIALS, [*"000111"], ())


def test_events_of_an_unknown_layout_are_named(mat, listed):
    mat({"eeg": EEG, "fs": 100, "events": AT})
    assert "The events in events have no known layout" in said(listed("file,subject,label", "a.mat,1,x"))
