"""Rarer formats, and files that were renamed or cut off."""

import os
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest

from eegjax.errors import UserError
from eegjax.readers import open_folder
from tests.readers import format_fixtures as write
from tests.readers.format_fixtures import NAMES, SIGNAL
from tests.readers.readings import assert_samples, found, said
from tests.readers.test_formats import STAMPS, eeg_stream, make_raw

COUNT = np.arange(600)
CODES = np.select([COUNT == 102, COUNT == 303], [1, 2], 0)
INFO = "Number of EEG channels: 3\nEEG sampling rate: 500 Samples/second\nEEG montage:\n"
INFO += "".join(f"\tChannel {number}: {name}\n" for number, name in enumerate(NAMES, start=1))


def write_easy(path, signal):
    columns = [*(signal * 1000), *np.full((3, 600), 9800), CODES, 1_600_000_000_000 + 2 * COUNT]
    np.savetxt(path, np.transpose(columns), "%d", "\t")
    return path


@pytest.mark.parametrize("name", ["a.easy", "a.txt"])
def test_enobio_by_its_info_file(tmp_path, name):
    (tmp_path / "a.info").write_text(INFO)
    trials = open_folder(write_easy(tmp_path / name, SIGNAL), event_seconds=0.2)
    assert (found(trials), trials.ch_names, trials.sfreq) == ([("1", 102, 100), ("2", 303, 100)], tuple(NAMES), 500)
    assert_samples(trials, SIGNAL)
    (tmp_path / "a.info").write_text(INFO.replace("Cz", "Pz").strip())
    assert open_folder(tmp_path / name, event_seconds=0.2).ch_names == ("C3", "Pz", "C4")


def test_enobio_without_its_info_file(tmp_path):
    eight = np.tile(SIGNAL, (3, 1))[:8]
    assert_samples(open_folder(write_easy(tmp_path / "a.easy", eight), event_seconds=0.2), eight)
    with pytest.raises(UserError, match=r"Put its \.info file beside it"):
        open_folder(write_easy(tmp_path / "a.easy", SIGNAL))


def test_nanovolts(tmp_path):
    np.save(tmp_path / "a.npy", SIGNAL * 1000)
    assert_samples(open_folder(tmp_path / "a.npy", sfreq=100, unit="nV"), SIGNAL)


def test_nedf_trials_start_anywhere(tmp_path):
    trials = open_folder(write.write_nedf(tmp_path / "a.nedf", SIGNAL * 8, CODES), event_seconds=0.2)
    assert found(trials) == [("1", 102, 100), ("2", 303, 100)]
    assert_samples(trials, SIGNAL * 8 * 2.4e6 / (6 * (2**23 - 1)))


@pytest.mark.parametrize(("dtype", "offset"), [("<i2", 0), ("<i4", 0), ("<i4", 30_000)])
@pytest.mark.parametrize("count", [2, 3])
def test_neuroscan_without_a_length(tmp_path, dtype, offset, count):
    signal = SIGNAL[:count] + offset
    path = write.write_neuroscan(tmp_path / "a.cnt", signal, dtype=dtype, events=[(100, 1), (300, 2)])
    trials = open_folder(path, event_seconds=2)
    assert (found(trials), trials.formats) == ([("1", 100, 200), ("2", 300, 200)], (("Neuroscan", 1),))
    assert_samples(trials, signal)


def test_an_ant_file_is_split_where_it_was_restarted(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", "installed")
    raw = make_raw().set_annotations(mne.Annotations([1], [0], ["go"]))
    monkeypatch.setattr("mne.io.read_raw_ant", lambda path: raw)
    (tmp_path / "a.cnt").write_bytes(b"RF64" + bytes(1000))
    (tmp_path / "a.seg").write_text("NumberSegments=      3\n4.5e+004 8.7e-001 250\n4.5e+004 7.2e-003 150\n")
    trials = open_folder(tmp_path / "a.cnt", event_seconds=5)
    assert (found(trials), [piece.start for piece in trials.table["breaks"][0].pieces]) == (
        [("go", 100, 500)],
        [0, 100, 350],
    )
    assert_samples(trials, SIGNAL)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dat", b"HeaderLen=   377 SourceCh= 4 StatevectorLen= 2\r\n", "BCI2000's format.*Convert it"),
        ("a.dat", b"BCI2000V= 1.1 HeaderLen= 9 SourceCh= 4\r\n", "BCI2000's format"),
        ("a.dat", b"\x80\x02}q", "no header beside it"),
        ("a.cnt", bytes(2000), "neither Neuroscan nor ANT"),
        ("a.cnt", b"RIFF" + bytes(2000), "pip install antio$"),
    ],
)
def test_a_package_is_advised_only_where_it_can_help(tmp_path, monkeypatch, name, content, message):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=message) as refusal:
        open_folder(tmp_path / name)
    assert ("pip" in str(refusal.value).replace(str(tmp_path), "")) == content.startswith(b"RIFF")


def test_brainvision_files_that_were_renamed_together(tmp_path):
    write.write_brainvision(tmp_path / "rec0001.vhdr", ["Stimulus,S  1,101,1,0", "Stimulus,S  2,301,1,0"])
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("p1"))
    trials = open_folder(tmp_path / "p1.vhdr", event_seconds=2)
    assert found(trials) == [("Stimulus/S  1", 100, 200), ("Stimulus/S  2", 300, 200)]
    assert_samples(trials, SIGNAL)


MORE = write.xdf_stream(1, "amp", "EEG", 100, STAMPS[:50] + 6, SIGNAL[:, :50])
NEXT_CHUNK = MORE[9 + int.from_bytes(MORE[1:9], "little") :]


@pytest.mark.parametrize("rest", [NEXT_CHUNK[:1], NEXT_CHUNK[:13], NEXT_CHUNK[:900], bytes(5000)], ids=len)
def test_an_xdf_file_is_read_up_to_its_last_whole_chunk(tmp_path, rest):
    markers = write.xdf_stream(2, "cues", "Markers", 0, [1001.0, 1003.5], ["left", "right"])
    trials = open_folder(write.write_xdf(tmp_path / "a.xdf", markers, eeg_stream(), rest), event_seconds=1)
    assert found(trials) == [("left", 100, 100), ("right", 350, 100)]
    assert f"Its last {len(rest):,} bytes were left out" in said(trials)
    assert_samples(trials, SIGNAL)


def test_an_unclosed_edf_file_is_read_up_to_its_last_whole_record(tmp_path):
    content = bytearray(write.write_edf(path := tmp_path / "a.edf", write.eeg()).read_bytes())
    content[236:244] = write.field(-1, 8)
    path.write_bytes(content[:-100])
    trials = open_folder(path)
    assert (found(trials), "was cut off" in said(trials)) == ([(None, 0, 500)], True)
    assert_samples(trials, SIGNAL)
    path.write_bytes(content.replace(b"\n", b"\r\n"))
    with pytest.raises(UserError, match="copied as text"):
        open_folder(path)


@pytest.mark.parametrize("end", ["1.5,2", "1.5,2.5,", "1\n"])
def test_a_table_is_read_up_to_its_last_whole_line(tmp_path, end):
    (tmp_path / "a.csv").write_text(pd.DataFrame(SIGNAL.T, columns=NAMES).to_csv(index=False) + end)
    trials = open_folder(tmp_path / "a.csv", sfreq=100)
    assert (found(trials), "middle of its last line" in said(trials)) == ([(None, 0, 600)], True)


def test_a_name_with_an_accent_in_an_ascii_locale(tmp_path):
    np.save(tmp_path / "a.npy", SIGNAL)
    (tmp_path / "trials.csv").write_text("file,subject,label,sfreq\na.npy,Zoë,rest,100\n", encoding="utf-8")
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "eegjax", "inspect", "folder", "--source", tmp_path]
    assert b"Zo\\xeb" in subprocess.run(command, env=environment, capture_output=True, check=True).stdout
