"""Each headset's export gives its EEG, rate and markers, and other tables are screened."""

import io
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest

from eegjax.errors import UserError

LENGTH = 1500
RANDOM = np.random.default_rng(0)
EEG = (RANDOM.normal(800, 20, (16, LENGTH))).round(2)
MOTION = RANDOM.normal(0, 0.02, (6, LENGTH)).round(4)
STATUS = RANDOM.integers(0, 255, (10, LENGTH))
COUNT = np.arange(LENGTH)
MARKS = np.select([COUNT == 100, COUNT == 700], [1, 2])
MUSE = ["TP9", "AF7", "AF8", "TP10"]
EPOC = ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"]
EXG = [f"EXG Channel {number}" for number in range(8)]


def unix(sfreq):
    return 1.7e9 + COUNT / sfreq


def dates(sfreq):
    return pd.to_datetime(unix(sfreq), unit="s").strftime("%Y-%m-%d %H:%M:%S.%f").str[:-3]


def lines(*columns, separator=","):
    return [separator.join(map(str, cells)) for cells in zip(*columns, strict=True)]


def mind_monitor(sfreq=256):
    rows = lines(dates(sfreq), MOTION[0], *EEG[:4], EEG[5], *MOTION[1:4], STATUS[0])
    for sample, event in [
        (1499, "/muse/elements/blink"),
        (700, "/Marker/2"),
        (100, "/Marker/1"),
        (0, "/muse/event/on"),
    ]:
        rows.insert(sample, f"{dates(sfreq)[sample]}{',' * 11}{event}")
    raw = ",".join(f"RAW_{name}" for name in MUSE)
    return [f"TimeStamp,Alpha_TP9,{raw},AUX_RIGHT,Gyro_X,Gyro_Y,Gyro_Z,Battery,Elements", *rows]


def sparse(values, every):
    return np.where(COUNT % every == 0, values.astype(str), "")


def numbered(first, count):
    return [f"ch{number}" for number in range(first, first + count)]


OPENBCI_TITLE = ["%OpenBCI Raw EEG Data", "%Number of channels = 8", "%Sample Rate = 250.0 Hz"]
EXPORTS = {
    "Mind Monitor": (mind_monitor(), MUSE, 256),
    "muse-lsl": (
        ["timestamps,TP9,AF7,AF8,TP10,Right AUX,Marker0", *lines((9000 + COUNT / 256).round(3), *EEG[:5], MARKS)],
        MUSE,
        256,
    ),
    "OpenBCI GUI": (
        [
            *OPENBCI_TITLE,
            ", ".join(
                [
                    "Sample Index",
                    *EXG,
                    "Accel Channel 0",
                    "Other",
                    "Other",
                    "Timestamp",
                    "Marker Channel",
                    "Timestamp (Formatted)",
                ]
            ),
            *lines(COUNT % 256, *EEG[:8], MOTION[0], *STATUS[:2], unix(250), MARKS, dates(250), separator=", "),
        ],
        EXG,
        250,
    ),
    "OpenBCI GUI, without a header": (
        [*OPENBCI_TITLE, *lines(COUNT % 256, *EEG[:8], MARKS, dates(250).str[11:], separator=", ")],
        EXG,
        250,
    ),
    "BrainFlow": (
        lines(COUNT % 256, *EEG[:8], *MOTION[:3], *STATUS, unix(250), MARKS, separator="\t"),
        numbered(2, 8),
        250,
    ),
    "EmotivPRO": (
        [
            "title:a, headset type:EPOCX, sampling rate:eeg_128;mot_32, version:2.2",
            ",".join(
                [
                    "Timestamp",
                    "EEG.Counter",
                    *(f"EEG.{name}" for name in EPOC),
                    "EEG.RawCq",
                    "MarkerValueInt",
                    "CQ.AF3",
                    "POW.AF3.Theta",
                ]
            ),
            *lines(
                unix(128),
                COUNT % 128,
                *EEG[:14],
                STATUS[0],
                np.where(MARKS, MARKS.astype(str), ""),
                STATUS[1],
                sparse(EEG[15], 16),
            ),
        ],
        EPOC,
        128,
    ),
    "Emotiv TestBench": (
        [
            f"title:a, recorded:01.02.13 10.00.00, sampling:128, subject:b, "
            f"labels:COUNTER {' '.join(EPOC)} GYROX MARKER, chan:17, units:emotiv, a:1, b:2",
            *lines(COUNT % 129, *EEG[:14], EEG[15], MARKS),
        ],
        EPOC,
        128,
    ),
    "Unicorn Recorder": (
        lines(*EEG[:8], *MOTION, np.full(LENGTH, 93.3), COUNT + 1, COUNT * 0 + 1, MARKS),
        list("12345678"),
        250,
    ),
    "Neurosity": (
        lines(COUNT % 32, *EEG[:8], np.where(MARKS, MARKS.astype(str), ""), unix(256) * 1000),
        numbered(2, 8),
        256,
    ),
}


@pytest.fixture
def read(tmp_path, listed):
    def read(rows, manifest=("file,subject,label", "a.csv,1,x"), **options):
        (tmp_path / "a.csv").write_text("\n".join(rows) + "\n")
        return listed(*manifest, **options)

    return read


@pytest.mark.parametrize("kind", EXPORTS)
def test_an_export_gives_its_eeg_rate_and_markers(read, kind):
    rows, names, sfreq = EXPORTS[kind]
    trials = read(rows)
    assert (trials.formats, list(trials.ch_names), trials.sfreq) == (((kind, 1),), names, sfreq)
    assert [note.message for note in trials.notes if note.kind == "warning"] == []
    np.testing.assert_array_equal(trials.readers[0](), EEG[: len(names)].astype("f4"))

    trials = read(rows, ("file,subject", "a.csv,1"), event_seconds=2)
    assert [name[-1] for name in trials.class_names] == ["1", "2"]
    np.testing.assert_array_equal(trials.readers[1](), EEG[: len(names), 700 : 700 + 2 * sfreq].astype("f4"))
    with pytest.raises(UserError, match=r"says 500 Hz"):
        read(rows, sfreq=500)


def test_old_openbci_text_without_stamps_shows_its_losses_by_the_counter(read):
    rows = lines(COUNT % 256, *EEG[:8], *MOTION[:3], separator=", ")
    manifest = ("file,subject,label,onset,duration", "a.csv,1,x,4,1")
    trials = read([OPENBCI_TITLE[0], "%", OPENBCI_TITLE[2], *rows[:500], *rows[600:]], manifest)
    np.testing.assert_array_equal(trials.readers[0](), EEG[:8, 1000:1250].astype("f4"))
    assert "lacks 0.4 s, first at 2 s" in str(trials.notes)


def test_columns_still_answer_to_their_numbers(read):
    trials = read(EXPORTS["Emotiv TestBench"][0], channels=["ch3", "ch2"])
    assert trials.ch_names == ("ch3", "ch2")
    np.testing.assert_array_equal(trials.readers[0](), EEG[[1, 0]].astype("f4"))


def test_an_emotiv_interval_is_one_trial(read):
    index = np.select([COUNT == 100, COUNT == 400, COUNT == 700, COUNT == 900], ["1", "-1", "2", "-2"], "")
    rows = lines(unix(128), COUNT % 128, EEG[0], index, np.char.lstrip(index, "-"))
    trials = read(["Timestamp,EEG.Counter,EEG.Pz,MarkerIndex,MarkerValueInt", *rows], ("file,subject", "a.csv,1"))
    assert trials.table[["label", "num_samples"]].to_numpy().tolist() == [[0, 300], [1, 200]]


def test_one_row_a_second_is_refused(read):
    with pytest.raises(UserError, match=r"1 rows a second.*Constant"):
        read(mind_monitor(sfreq=1), sfreq=256)
    with pytest.raises(UserError, match=r"has 1 samples a second, but data.recorded_sfreq says 256"):
        read(["time,Cz", *lines(dates(1), EEG[0])], sfreq=256)


@pytest.mark.parametrize("ending", ["", "NaN"])
def test_samples_that_a_device_did_not_get_are_left_out(read, ending):
    rows = list(EXPORTS["muse-lsl"][0])
    rows[601] = f"{rows[601].split(',')[0]},{ending},1.5,1.5,1.5,1.5,0"
    rows[-1] = rows[-1][:20]
    (breaks,) = read(rows).table["breaks"]
    assert [piece[:3] for piece in breaks.pieces] == [(0, 600, 0), (601, 1499, 601)]


def zipped(name="mindMonitor.csv", content=None):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content or "\n".join(mind_monitor()))
        archive.writestr(f"__MACOSX/._{name}", "\0")
    return buffer.getvalue()


def with_size(archive, size):
    place = archive.index(b"PK\x01\x02") + 24
    return archive[:place] + struct.pack("<I", size) + archive[place + 4 :]


def test_a_zipped_export(tmp_path, listed):
    (tmp_path / "a.zip").write_bytes(zipped())
    np.testing.assert_array_equal(listed("file,subject", "a.zip,1").readers[0](), EEG[:4].astype("f4"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: with_size(zipped(), 2**32 - 2), "claims 4,294,967,294 bytes"),
        (lambda: with_size(zipped(), 100), "not a readable zip"),
        (lambda: zipped(content="0,0\n" * 5_000_000), "claims 20,000,000 bytes"),
        (lambda: zipped("a.edf"), "holds a.edf"),
        (lambda: zipped()[:-50], "not a readable zip"),
    ],
)
def test_a_bad_zip_is_refused(tmp_path, listed, content, message):
    (tmp_path / "a.zip").write_bytes(content())
    with pytest.raises(UserError, match=message):
        listed("file,subject", "a.zip,1")


def test_unused_columns_never_veto_a_file(read):
    words = np.where(COUNT == 900, "lost", STATUS[0].astype(str))
    rows = [
        "Fp1,Battery,Cz,Other,Other,Quality,Oz",
        *lines(EEG[0], sparse(EEG[5], 50), EEG[1], *STATUS[:2], words, sparse(EEG[2], 2)),
    ]
    trials = read(rows, sfreq=100, channels=["Fp1", "Cz"])
    np.testing.assert_array_equal(trials.readers[0](), EEG[:2].astype("f4"))
    with pytest.raises(UserError, match="row 3: column 'Oz' is empty"):
        read(rows, sfreq=100)


def test_bookkeeping_is_found_in_any_column(read):
    columns = [*EEG[:2], unix(100), COUNT % 256, EEG[2], MARKS, COUNT * 0, EEG[3]]
    for header in ([], [",".join(numbered(1, 8))]):
        if not header:
            assert read(lines(*columns)).ch_names == ("ch1", "ch2", "ch5", "ch8")
        else:  # A channel with a name may be dead, which is no reason to drop it.
            assert read([*header, *lines(*columns)], sfreq=100).ch_names == ("ch1", "ch2", "ch5", "ch7", "ch8")


@pytest.mark.parametrize(
    ("header", "last", "doubt", "eeg"),
    [
        ([], MOTION[0], "ch3", "ch1,ch2"),
        ([], STATUS[0], "ch3", "ch1,ch2"),
        (["left,right,third"], EEG[2, ::10].repeat(10), "third", "left,right"),
        (["Fp1,attention,calm"], EEG[2], "attention, calm", "Fp1"),
    ],
)
def test_a_doubtful_column_must_be_chosen(read, header, last, doubt, eeg):
    rows = [*header, *lines(*EEG[:2], last)]
    with pytest.raises(UserError, match=f"whether {doubt} in .*data.channels='{eeg}'"):
        read(rows, sfreq=100)
    assert read(rows, sfreq=100, channels=eeg.split(",")).ch_names == tuple(eeg.split(","))


@pytest.mark.parametrize(
    ("name", "stamps"),
    [
        ("Time (s)", COUNT / 200),
        ("time_ms", COUNT * 5),
        ("timestamp", (unix(200) * 1e6).astype(int)),
        ("Time", pd.to_datetime(86397 + COUNT / 200, unit="s").strftime("%d/%m/%Y %H:%M:%S.%f")),
    ],
)
def test_any_clock_gives_the_rate_and_places_onsets(read, name, stamps):
    rows = lines(stamps, EEG[0], EEG[1])
    trials = read([f"{name},Cz,Pz", *rows[:400], *rows[700:]], ("file,subject,label,onset,duration", "a.csv,1,x,5,2"))
    assert trials.sfreq == 200
    np.testing.assert_array_equal(trials.readers[0](), EEG[:2, 1000:1400].astype("f4"))


def test_a_trial_keeps_its_length_under_a_slow_clock(read):
    manifest = ("file,subject,label,onset,duration", "a.csv,1,x,0,2", "a.csv,1,y,10,2", "a.csv,1,x,12,2")
    trials = read(["time,Cz", *lines(COUNT / 99, EEG[0])], manifest, sfreq=100)
    assert trials.table["num_samples"].tolist() == [200, 198, 200]
    assert trials.readers[1]()[0, 0] == np.float32(EEG[0, 990])


def test_the_cache_of_an_older_reader_is_not_used(read, monkeypatch):
    rows = EXPORTS["BrainFlow"][0]
    with monkeypatch.context() as patch:
        patch.setattr("eegjax.readers.recordings.cached_samples._readers_digest", lambda: "of other code")
        patch.setattr("eegjax.readers.plain.column_roles.recognise", lambda table: None)
        assert read(rows[:-1], channels=["ch2"]).formats == (("table", 1),)
    assert read(rows[:-1]).formats == (("BrainFlow", 1),)


def mutated(text, generator):
    """Returns the text with one fault."""
    place = int(generator.integers(len(text)) if generator.random() < 0.6 else generator.integers(300))
    junk = str(generator.choice(["", ",", "\n", '"', ";", "x", "-", "9e999", "\0", " ", "NaN", "é", ".", "\t", ":"]))
    removed = int(generator.choice([0, 1, 3, 40, len(text)], p=[0.3, 0.3, 0.2, 0.15, 0.05]))
    return text[:place] + junk + text[place + removed :]


@pytest.mark.parametrize("kind", EXPORTS)
def test_a_mutated_export_gives_its_own_samples_or_a_user_error(tmp_path, listed, kind):
    rows, names, sfreq = EXPORTS[kind]
    generator, outcomes = np.random.default_rng(len(kind)), set()
    for _ in range(15):
        (tmp_path / "a.csv").write_text(mutated("\n".join(rows[:300]), generator), encoding="utf-8")
        try:
            signal = listed("file,subject,label,sfreq", f"a.csv,1,x,{sfreq}", channels=names[:2]).readers[0]()
        except UserError:
            outcomes.add("refused")
            continue
        # A changed digit is a valid table, so the one row that the fault lies in may hold anything.
        true = {*map(tuple, EEG[:2].T.astype("f4"))}
        assert sum(tuple(sample) not in true for sample in signal.T) <= 2
        outcomes.add("read")
    assert "read" in outcomes
