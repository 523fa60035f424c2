"""FACED's builder, on simulated downloads and on the real tables of all its people."""

import csv
import json
import shutil

import edfio
import numpy as np
import pytest

import eegjax
from eegjax.data.targets import assign_labels
from eegjax.errors import UserError
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate
from eegjax.splits import Design, make_folds

# As TorchEEG lists them.
SCALP = [
    "FP1", "FP2", "FZ", "F3", "F4", "F7", "F8", "FC1", "FC2", "FC5", "FC6", "CZ", "C3", "C4", "T7", "T8",
    "CP1", "CP2", "CP5", "CP6", "PZ", "P3", "P4", "P7", "P8", "PO3", "PO4", "OZ", "O1", "O2",
]  # fmt: skip
RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
SLOWER = 125  # Than the real rates, so that 123 people's recordings stay small.


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def write_ramps(path, names, sfreq, seconds, unit, scale=1.0):
    """Each sample is its time in seconds, plus 10,000 times its channel's place among `SCALP`; others are negative."""
    places = [SCALP.index(name) if name in SCALP else -1 for name in (RENAMED.get(n, n).upper() for n in names)]
    times, limits = np.arange(round(seconds) * sfreq) / sfreq, (-2e4 * scale, 4e5 * scale)
    signals = [
        edfio.BdfSignal(
            (times + 1e4 * place) * scale, sfreq, label=name, physical_dimension=unit, physical_range=limits
        )
        for name, place in zip(names, places, strict=True)
    ]
    edfio.Bdf(signals).write(path)


@pytest.fixture
def download(tmp_path):
    return simulate("faced", tmp_path / "FACED", subjects=3, trial_seconds=1)


def file_of(download, subject, ending):
    return next(download.glob(f"sub-{subject:03}/eeg/*{ending}"))


def test_the_real_tables_of_all_people(shared, tmp_path):
    source = shutil.copytree(shared / "data/faced-tables", tmp_path / "nm000112", copy_function=shutil.copyfile)
    expected = []
    for subject in range(123):
        events, about = (
            file_of(source, subject, "events.tsv"),
            json.loads(file_of(source, subject, ".json").read_text()),
        )
        channels, sfreq = rows_of(file_of(source, subject, "channels.tsv")), int(about["SamplingFrequency"]) // SLOWER
        unit, path = "?V" if channels[0]["units"] == "n/a" else "uV", str(events).replace("events.tsv", "eeg.bdf")
        write_ramps(path, [row["name"] for row in channels], sfreq, about["RecordingDuration"], unit)
        expected += [row | {"subject": subject} for row in rows_of(events) if row["video_index"] != "n/a"]

    trials = open_corpus("faced", source)
    table = trials.table
    assert [name.upper() for name in trials.ch_names] == SCALP
    assert [(note.kind, note.count) for note in trials.notes] == [("repaired", 33)]
    assert table.groupby("sfreq")["subject"].nunique().to_dict() == {250 / SLOWER: 55, 1000 / SLOWER: 68}
    assert table["subject"].tolist() == [str(row["subject"]) for row in expected] and len(table) == 123 * 28
    assert table["stimulus"].tolist() == [row["video_index"] for row in expected]
    emotions = [row["emotion_label"].lower().replace("\\", "neutral") for row in expected]
    assert np.array(trials.class_names)[trials.labels].tolist() == emotions
    polar = assign_labels(trials, target="polarity", threshold=None)
    assert np.array(polar.class_names)[polar.labels].tolist() == [row["binary_label"] for row in expected]
    for scale in list(expected[0])[8:20]:
        rated = assign_labels(trials, target=scale.lower(), threshold=None, as_numbers=True)
        np.testing.assert_allclose(rated.labels, [float(row[scale]) for row in expected])
    for read, trial, row in zip(trials.readers, table.itertuples(), expected, strict=True):
        signal, onset, slack = read(), float(row["onset"]), 0.6 / trial.sfreq + 0.05
        assert np.abs(signal[:, trial.start] - 1e4 * np.arange(30) - onset).max() < slack
        assert abs(signal[0, 0] - (onset - 5)) < slack
        assert abs(signal[0, -1] + 1 / trial.sfreq - onset - float(row["duration"])) < slack

    # Each clip has one emotion, and they come in blocks of one polarity.
    design = Design.of(table)
    assert design.by_stimulus and Design.of(polar.table).label_level == "block"
    for protocol, confound in {"loso": "stimulus", "cross_subject_stimulus": ""}.items():
        folds = make_folds(table, protocol, validation_fraction=0, seed=0, design=design)
        assert design.confound_in([(fold.train, fold.test) for fold in folds]) == confound


@pytest.mark.parametrize(
    ("unit", "scale", "is_repaired"),
    [("uV", 1, False), ("?V", 1, True), ("V", 1, True), ("", 1, True), ("V", 1e-6, False), ("uV", 1e-6, True)],
)
def test_every_unit_gives_microvolts(unit, scale, is_repaired, download):
    names = [name.capitalize() for name in SCALP]
    names = [name if name[:2] == "Fp" or name[1] == "z" else name.upper() for name in names]
    write_ramps(file_of(download, 1, ".bdf"), names, 250, 170, unit, scale)
    shutil.rmtree(download / "sub-000")
    trials = open_corpus("faced", download)
    np.testing.assert_allclose(trials.readers[0]()[2, [0, 250]], [20_000, 20_001], atol=0.1)
    assert any(note.kind == "repaired" for note in trials.notes) == is_repaired


def test_both_montages_and_rates_of_a_simulation(download):
    trials = open_corpus("faced", download)
    assert set(trials.table["sfreq"]) == {250, 1000} and len(trials) == 3 * 28 and trials.simulated
    assert all(5 < np.median(trials.readers[row]().std(1)) < 50 for row in (0, 28, 56))


@pytest.mark.parametrize("absent", ["folder", "recording", "text", "link", "events"])
def test_a_partial_download(absent, download):
    recording = file_of(download, 1, ".bdf")
    (file_of(download, 1, "events.tsv") if absent == "events" else recording).unlink()
    if absent == "folder":
        shutil.rmtree(download / "sub-001")
    elif absent == "text":
        recording.write_text("/annex/objects/SHA256E-s129632448--c4931b.bdf\n")
    elif absent == "link":
        recording.symlink_to("../../.git/annex/objects/xx/SHA256E-s129632448--c4931b.bdf")
    trials = open_corpus("faced", download)
    assert set(trials.table["subject"]) == {"0", "2"}
    assert "123 subjects; these are missing: 1, 3, 4," in trials.notes[0].message


def test_one_person_as_the_source(download):
    for source in (download / "sub-002", file_of(download, 2, ".bdf")):
        assert set(open_corpus("faced", source).table["subject"]) == {"2"}


def test_tables_alone_and_the_originals_are_refused(download, tmp_path):
    for path in download.rglob("*.bdf"):
        path.unlink()
    with pytest.raises(UserError, match=r"tables, but none of its recordings.*datalad get"):
        open_corpus("faced", download)
    (tmp_path / "Processed_data").mkdir()
    (tmp_path / "Processed_data/sub000.pkl").write_text("x")
    with pytest.raises(UserError, match="on Synapse, such as sub000"):
        open_corpus("faced", tmp_path / "Processed_data")


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("\tAnger\tnegative\t1\t", "\tJoy\tnegative\t1\t", "calls clip 1 'Joy'"),
        ("\tnegative\t2\t", "\tnegative\t1\t", "at most once"),
        ("\tnegative\t2\t", "\tnegative\t29\t", "at most once"),
        ("\n5.0\t1.0\t", "\n5.0\t9.0\t", "overlap"),
        ("\n5.0\t1.0\t", "\n5.0\tn/a\t", "lack an onset or a duration"),
        ("\n5.0\t1.0\t", "\n5,0\t1.0\t", "readable TSV"),
        ("\n5.0\t1.0\t", "\n900\t1.0\t", "its last clip ends at 901 s"),
        ("\tValence\t", "\tPleasure\t", "lacks the columns Valence"),
    ],
)
def test_a_wrong_table_is_named(old, new, problem, download):
    path = file_of(download, 0, "events.tsv")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(UserError, match=rf"sub-000_task.*{problem}"):
        open_corpus("faced", download)


def test_a_recording_that_is_still_downloading_is_named(download):
    path = file_of(download, 2, ".bdf")
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(UserError, match=r"sub-002_task.*its header promises"):
        open_corpus("faced", download)


@pytest.mark.parametrize(
    ("settings", "classes"),
    [
        ({"target": "polarity"}, ("negative", "neutral", "positive")),
        ({"target": "valence"}, ("low", "high")),
        ({"target": "joy", "threshold": 3.6}, ("low", "high")),
        ({"target": "liking", "task": "regression"}, ()),
    ],
)
def test_the_targets(settings, classes, download):
    config = eegjax.load_config("faced_loso")
    config.data.update(source=download, window_seconds=1.0, **settings)
    data = eegjax.load_data(config)
    assert data.class_names == classes and data.X.shape == (84, 30, 128)
    if "threshold" in settings:
        np.testing.assert_array_equal(data.y, data.metadata["joy"] > 3.6)
    if not classes:
        np.testing.assert_array_equal(data.y, data.metadata["liking"])
