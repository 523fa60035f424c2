import pickle

import edfio
import hypothesis
import hypothesis.strategies as st
import mne
import numpy as np
import pytest

from eegjax.errors import UserError
from eegjax.readers.formats import open_with_header
from eegjax.readers.recordings.recording import Hints, Marker, files_digest
from tests.readers.format_fixtures import NAMES, SIGNAL, eeg, field, signal, write_edf


def open_edf(path, signals, hints=Hints(), **options):  # noqa: B008
    return open_with_header(write_edf(path, signals, **options), hints)


def whole(recording, picks=(0, 1, 2)):
    return pickle.loads(pickle.dumps(recording.read))(list(picks), 0, recording.num_samples)


def messages(recording):
    return " ".join(note.message for note in recording.notes)


def sine(hertz, sfreq):
    return 100 * np.sin(2 * np.pi * hertz * np.arange(6 * sfreq) / sfreq)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.edf"


@pytest.mark.parametrize(("name", "kind"), [("a.edf", "EDF+"), ("a.bdf", "BDF+")])
def test_an_ordinary_file_reads_as_in_mne_and_is_known_by_its_content(tmp_path, name, kind):
    path = tmp_path / name
    recording = open_edf(path, [*eeg(), signal("Status", np.zeros(600), unit=b"Boolean")], marks=[(1, 2, b"left")])
    assert (recording.kind, recording.sfreq, recording.clock, recording.notes) == (kind, 100, None, ())
    assert (recording.key, recording.stated_units) == (files_digest([path]), {1.0})
    assert [mark[:3] for mark in recording.annotations] == [(1, 2, "left")]
    expected = mne.io.read_raw(path, verbose="error").get_data([2, 0], 130, 470) * 1e6
    np.testing.assert_array_equal(recording.read([2, 0], 130, 470), expected.astype("f4"), strict=True)
    np.testing.assert_array_equal(whole(recording), SIGNAL)


def test_pauses_become_a_clock_and_late_annotations_are_kept(path):
    times = [0.5, 1.5, 10.5, 11.5, 12.5, 20.75]
    recording = open_edf(path, eeg(), times=times, marks=[(11.5, 2, b"late"), (1, 1, b"early")], variant="EDF+D")
    assert [stretch[:3] for stretch in recording.clock.stretches] == [(0, 200, 0), (200, 500, 10), (500, 600, 20.25)]
    assert [mark[:3] for mark in recording.annotations] == [(0.5, 1, "early"), (11, 2, "late")]
    assert (recording.clock.sample_at(11), recording.kind, recording.notes) == (300, "EDF+D", ())
    assert recording.key_of(range(len(recording.ch_names))) != files_digest([path])
    np.testing.assert_array_equal(whole(recording), SIGNAL)


def test_record_times_that_show_no_pause(path):
    assert open_edf(path, eeg(), times=[0, 1, 2.0004, 3, 4, 5], variant="EDF+D").clock is None
    assert open_edf(path, eeg(), times=[0] * 6).clock is None
    with pytest.raises(UserError, match="out of order"):
        open_edf(path, eeg(), times=[0, 1, 2, 1, 2, 3], variant="EDF+D")


def test_an_annotation_that_outlasts_the_recording_is_shortened(path):
    recording = open_edf(path, eeg(), marks=[(4, 5, b"rest"), (1, 1, b"BAD@@C3"), (1, 1, b"BAD@@C4")])
    assert [mark[:3] for mark in recording.annotations] == [(1, 1, "BAD"), (4, 2, "rest")]
    assert "1 annotation(s)" in messages(recording)


@pytest.mark.parametrize("ecg_rate", [25, 250, 400])
def test_eeg_keeps_its_rate_beside_an_ecg(path, ecg_rate):
    recording = open_edf(path, [signal("ECG", sine(2, ecg_rate)), *eeg()])
    assert (recording.sfreq, recording.num_samples, recording.notes) == (100, 600, ())
    assert recording.key_of(range(len(recording.ch_names))) != files_digest([path])
    np.testing.assert_array_equal(recording.read([1, 2, 3], 137, 421), SIGNAL[:, 137:421])
    both = recording.read([2, 0, 1], 137, 421)
    np.testing.assert_array_equal(both[[2, 0]], SIGNAL[:2, 137:421])
    np.testing.assert_allclose(both[1], sine(2, 100)[137:421], atol=0.15)


def test_eeg_of_another_rate_is_resampled_with_a_note_but_not_across_a_pause(path):
    signals = [*eeg(), signal("Pz", np.repeat([10, 50], 150))]
    recording = open_edf(path, signals, times=[0, 1, 2, 9, 10, 11], variant="EDF+D")
    assert "resampled to 100 Hz: Pz (50 Hz)" in messages(recording)
    np.testing.assert_allclose(whole(recording, [3])[0], np.repeat([10, 50], 300), atol=1e-4)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        *((unit, 1) for unit in (b"uv", b"UV", b"uV\0\0\0\0\0\0", b"\xb5V", "\u03bcV".encode(), "\xb5V".encode())),
        *(("\u03bcV".encode(page), 1) for page in ("shift_jis", "gbk", "big5", "cp1253")),
        *[(b"nV", 1e-3), (b"mv", 1e3), (b"mV", 1e3), (b"V", 1e6)],
    ],
)
def test_a_stated_unit_holds_in_any_spelling(path, unit, factor):
    recording = open_edf(path, eeg(unit=unit), Hints(unit="mV"))
    assert (recording.stated_units, recording.notes) == ({factor}, ())
    np.testing.assert_allclose(whole(recording), SIGNAL * factor, rtol=1e-6)
    as_in_mne = np.allclose(whole(recording), mne.io.read_raw(path, verbose="error").get_data() * 1e6)
    assert (recording.key_of([0]) == files_digest([path])) == as_in_mne


@pytest.mark.parametrize("unit", [b"", b"counts"])
def test_a_missing_unit_is_the_users_or_a_noted_guess(path, unit):
    guessed, told = open_edf(path, eeg(unit=unit)), open_with_header(path, Hints(unit="mV"))
    assert "taken to be in uV" in messages(guessed)
    assert (told.notes, told.stated_units) == ((), {None})
    assert len({guessed.key_of([0]), told.key_of([0]), files_digest([path])}) == 3
    np.testing.assert_array_equal(whole(guessed), SIGNAL)
    np.testing.assert_array_equal(whole(told), SIGNAL * 1000)


def test_volts_without_a_unit_read_as_before(path):
    recording = open_edf(path, eeg(unit=b"", low=-0.004, high=0.004))
    assert "taken to be in V" in messages(recording)
    assert recording.key == files_digest([path])
    np.testing.assert_allclose(whole(recording), SIGNAL, atol=1e-6)


def test_another_quantity_is_not_eeg_and_keeps_its_unit(path):
    recording = open_edf(path, [*eeg(), signal("Skin", np.full(600, 36.5), unit=b"degC")])
    assert (recording.not_eeg, recording.notes) == ({"Skin"}, ())
    np.testing.assert_array_equal(whole(recording, [3]), 36.5)


def test_a_channel_without_a_scale_vetoes_no_other(path):
    recording = open_edf(path, [*eeg(), signal("Pz", SIGNAL[0], low=0, high=0)])
    assert recording.not_eeg == {"Pz"}
    np.testing.assert_array_equal(whole(recording), SIGNAL)
    assert "no scale for Pz" in recording.faults["Pz"]


@pytest.mark.parametrize(
    ("text", "page", "hint"),
    [("yeux fermés", "utf-8", "gbk"), ("Augen geöffnet", "latin-1", None), ("安静", "shift_jis", "shift_jis")],
)
def test_text_is_decoded(path, text, page, hint):
    signals = [*eeg(), signal(text[-6:].encode(page), SIGNAL[0])]
    recording = open_edf(path, signals, Hints(encoding=hint), marks=[(1, 2, text.encode(page))])
    assert (recording.annotations[0].description, recording.ch_names[3], recording.notes) == (text, text[-6:], ())


@pytest.mark.parametrize("hint", [None, "utf-8"])
def test_unclear_text_is_noted_and_vetoes_nothing(path, hint):
    recording = open_edf(path, eeg(), Hints(encoding=hint), marks=[(1, 2, "安静".encode("shift_jis"))])
    assert "set data.encoding" in messages(recording)
    np.testing.assert_array_equal(whole(recording), SIGNAL)
    with pytest.raises(UserError, match=r"unknown data\.encoding"):
        open_with_header(path, Hints(encoding="klingon"))


def test_padding_is_no_part_of_a_name(path):
    signals = [channel | {"label": channel["label"].encode().ljust(16, b"\0")} for channel in eeg()]
    recording = open_edf(path, signals)
    assert recording.ch_names == tuple(NAMES)
    np.testing.assert_array_equal(whole(recording), SIGNAL)


def coded(codes):
    values = np.zeros(600)
    values[100:105], values[300:302] = codes
    return values


@pytest.mark.parametrize(
    ("name", "trigger"),
    [
        ("a.bdf", signal("Status", coded([1, 2]) + 0xFF00 + np.repeat([0x110000, 0x1C0000], 300), step=1)),
        ("a.bdf", signal("Status", coded([1, 2]), step=1, low=-1000, high=1000)),
        ("a.bdf", signal("Status", coded([1, 2]), step=1 / 8000)),
        ("a.edf", signal("Trigger", coded([1, 2]), step=0.0003, low=-9.6, high=9.6)),
        ("a.edf", signal("MARKER", np.where(coded([1, 2]), coded([1, 2]), 254))),
        ("a.edf", signal("STI 014", np.repeat(coded([1, 2]), 2), unit=b"")),
    ],
)
def test_trigger_channels_give_their_codes(tmp_path, name, trigger):
    recording = open_edf(tmp_path / name, [*eeg(), trigger])
    assert (recording.not_eeg, recording.sfreq, recording.notes) == ({trigger["label"]}, 100, ())
    runs = recording.read_markers()[trigger["label"]]
    assert [run for run in runs if run.description != "0"] == [Marker(100, 5, "1"), Marker(300, 2, "2")]


def test_held_codes_have_no_idle_level_and_noise_has_no_codes(path):
    signals = [*eeg(), signal("Marker", np.repeat([1, 3, 1], 200)), signal("Trigger", SIGNAL[0])]
    held = [Marker(0, 200, "1"), Marker(200, 200, "3"), Marker(400, 200, "1")]
    assert open_edf(path, signals).read_markers() == {"Marker": held, "Trigger": []}


@pytest.mark.parametrize("change", [lambda data: data[:-1], lambda data: data + b"\n", lambda data: data[:300]])
def test_a_wrong_size_is_damage(path, change):
    path.write_bytes(change(write_edf(path, eeg()).read_bytes()))
    with pytest.raises(UserError, match="intact copy"):
        open_with_header(path, Hints())


def test_intact_files_are_not_called_damaged(tmp_path, path):
    write_edf(tmp_path / "a.bdf", eeg()).rename(path)
    with pytest.raises(UserError, match=r"Rename it to end in \.bdf\.$"):
        open_with_header(path, Hints())
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "wake")]).write(path)
    with pytest.raises(UserError, match="holds only annotations"):
        open_with_header(path, Hints())


# Where each field of a header with three signals and annotations starts, and its width.
FIELDS = [(0, 8), (8, 80), (88, 80), (168, 8), (176, 8), (184, 8), (192, 44), (236, 8), (244, 8), (252, 4)]
for first, width in [(256, 16), (640, 8), (672, 8), (704, 8), (736, 8), (768, 8), (800, 80), (1120, 8), (1152, 32)]:
    FIELDS += [(first + index * width, width) for index in range(4)]
CONTENTS = [b"", b"0", b"-1", b"1", b"2", b"3", b"50", b"0,5", b"nan", b"inf", b"1e308", b"1e-308", b"99999999", b"\0"]
CONTENTS += [b"C3", b"Status", b"EDF Annotations", b"EDF+D", b"mV", b"\xff\xfe", b"a b c d e=f=g"]


@hypothesis.settings(max_examples=250)
@hypothesis.given(st.lists(st.tuples(st.sampled_from(FIELDS), st.sampled_from(CONTENTS)), min_size=1, max_size=2))
def test_a_mutated_header_gives_the_values_that_it_states_or_a_user_error(tmp_path_factory, changes):
    path = write_edf(tmp_path_factory.mktemp("edf") / "a.edf", eeg(), marks=[(1, 2, b"left")])
    content = bytearray(path.read_bytes())
    for (start, width), value in changes:
        content[start : start + width] = field(value, width)[:width]
    path.write_bytes(content)
    try:
        recording = open_with_header(path, Hints(unit="uV"))
        recording.read_markers()
        if "Cz" not in recording.ch_names or "Cz" in recording.not_eeg:
            return
        values = whole(recording, [recording.ch_names.index("Cz")])[0]
    except UserError:
        return
    low, high, least, most = (float(content[at : at + 8].replace(b",", b".")) for at in (680, 712, 744, 776))
    if max(map(abs, (low, high, least, most))) < 1e9 and abs(most - least) > 1e-9:
        factor = 1000 if content[648:656].strip() == b"mV" else 1
        expected = (low + (SIGNAL[1] * 8 - least) * (high - low) / (most - least)) * factor
        np.testing.assert_allclose(values, expected, rtol=1e-6, atol=1e-6)
    assert recording.sfreq == 100 / float(content[244:252])
