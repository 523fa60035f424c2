import re
import shutil
from xml.etree import ElementTree

import edfio
import numpy as np
import pytest

from eegjax.errors import UserError
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate

BDF = "Part_1_S_Trial2_emotion.bdf"


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    return simulate("mahnob", tmp_path_factory.mktemp("mahnob"), subjects=2, trial_seconds=2.5)


@pytest.fixture
def session(download, tmp_path):
    return shutil.copytree(download / "Sessions" / "4", tmp_path / "Sessions" / "4")


def test_trials_have_the_values_and_ratings_of_their_files(download):
    trials = open_corpus("mahnob", download)
    table = trials.table
    assert table[["subject", "trial", "split"]].to_numpy().tolist() == [
        [subject, str(trial), side] for subject, side in (("1", "test"), ("2", "train")) for trial in range(1, 21)
    ]
    assert (table["valence"] > 4.5).groupby(table["subject"]).sum().tolist() == [10, 10]
    assert sorted((note.kind, note.count) for note in trials.notes) == [
        ("missing", 26), ("repaired", 2), ("skipped", 1), ("skipped", 4),
    ]  # fmt: skip
    # The first trial starts with 128 samples of zero fill.
    for row, folder, zeros in ((20, "132", 128), (29, "150", 0)):
        (path,) = (download / "Sessions" / folder).glob("*.bdf")
        signals = edfio.read_bdf(path).signals
        assert (len(signals), trials.ch_names) == (47, tuple(signal.label for signal in signals[:32]))
        np.testing.assert_allclose(trials.readers[row](), [s.data[zeros:] for s in signals[:32]], atol=1e-3, rtol=0)
        assert table.loc[row, ["sfreq", "start", "stop"]].tolist() == [256, 256 - zeros, 896 - zeros]
        xml = ElementTree.parse(path.with_name("session.xml")).getroot().attrib
        expected = [*(int(xml[name]) for name in ("feltVlnc", "feltArsl", "feltCtrl")), xml["mediaFile"]]
        assert table.loc[row, ["valence", "arousal", "dominance", "stimulus"]].tolist() == expected
    assert trials.simulated
    assert open_corpus("mahnob", download / "Sessions").table.equals(table)


@pytest.mark.parametrize(("code", "emotion"), [(11, "amusement"), (9, None)])
def test_class_is_the_felt_emotion(session, code, emotion):
    path = session / "session.xml"
    path.write_text(re.sub(r'feltEmo="\d+"', f'feltEmo="{code}"', path.read_text()))
    trials = open_corpus("mahnob", session.parent)
    assert dict(enumerate(trials.class_names)).get(trials.table["label"][0]) == emotion
    assert "Subject 1 has 1 of 20 trials." in [note.message for note in trials.notes]


def test_without_pulses_the_stimulus_lies_30_seconds_from_the_ends(session):
    bdf = edfio.read_bdf(session / BDF)
    bdf.get_signal("Status").update_data(np.zeros(5 * 256), keep_physical_range=True)
    bdf.write(session / BDF)
    with pytest.raises(UserError, match=f"{BDF} has 0 pulses.*too short"):
        open_corpus("mahnob", session)
    data = (session / BDF).read_bytes()
    (session / BDF).write_bytes(data[:236] + b"65      " + data[244 : 48 * 256] + data[48 * 256 :] * 13)
    trials = open_corpus("mahnob", session)
    assert trials.table.loc[0, ["start", "stop"]].tolist() == [30 * 256, 35 * 256]
    assert any(note.kind == "repaired" and BDF in note.message for note in trials.notes)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        (BDF, lambda data: data[:-1], "header promises"),
        (BDF, lambda data: b"", "empty"),
        (BDF, lambda data: b"<html>" * 100, "not a complete"),
        (BDF, lambda data: data[:236] + b"99999999" + data[244:], "header promises"),
        ("session.xml", lambda data: data[:-5], "not a complete"),
        ("session.xml", lambda data: b"", "not a complete"),
        ("session.xml", lambda data: b"<html/>", "root element"),
        ("session.xml", lambda data: b'<!DOCTYPE session [<!ENTITY a "5">]><session feltArsl="&a;"/>', "Entities"),
        ("session.xml", lambda data: data.replace(b'feltVlnc="', b'feltVlnc="1'), "from 1 to 9"),
        ("session.xml", lambda data: data.replace(b'subject id="1"', b'subject id="2"'), "of subject 2"),
    ],
)
def test_bad_file_is_named_and_leaves_no_cache(session, cache, name, damage, cause):
    (session / name).write_bytes(damage((session / name).read_bytes()))
    with pytest.raises(UserError, match=f"{name}.*{cause}"):
        open_corpus("mahnob", session.parent)
    assert not list(cache.glob("mahnob/*"))
