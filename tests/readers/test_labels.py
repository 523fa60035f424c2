"""Labels come from wherever people keep them, and artefacts and gaps never reach a window."""

import mne
import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.data.preprocessing import preprocess
from eegjax.data.windows import Windowing, read_windows, window_times
from eegjax.errors import UserError
from eegjax.readers import open_folder

SIGNAL = np.random.default_rng(0).normal(0, 20, (2, 2000)).round(2)
COUNT = np.arange(2000)


def save_fif(path, marks=(), signal=SIGNAL):
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)) if marks else None)
    raw.save(path, fmt="double", verbose="error", overwrite=True)


def save_table(path, **columns):
    pd.DataFrame({"C3": SIGNAL[0], "C4": SIGNAL[1], **columns}).to_csv(path, index=False)


def named(trials):
    return [trials.class_names[label] if label >= 0 else None for label in trials.table["label"]]


def extents(trials):
    return [(round(row.onset * row.sfreq), row.num_samples) for row in trials.table.itertuples()]


def windows_of(source, **settings):
    config = eegjax.load_config("folder_loso")
    config.data.update(source=str(source), l_freq=None, h_freq=None, notch_freq=None, sfreq=None)
    config.data.update(**settings)
    return eegjax.load_data(config)


def test_a_column_of_classes_gives_a_trial_for_each_run(tmp_path, listed):
    save_table(tmp_path / "a.csv", eyes=COUNT // 500 % 2, label=np.where(COUNT < 1200, "rest", "task"))
    manifest = ("file,subject,sfreq", "a.csv,1,100")
    assert (named(trials := listed(*manifest)), extents(trials)) == (["rest", "task"], [(0, 1200), (1200, 800)])
    trials = listed(*manifest, target="Eyes")
    assert (named(trials), extents(trials)[-1], trials.ch_names) == (["0", "1", "0", "1"], (1500, 500), ("C3", "C4"))
    assert extents(listed(*manifest, target="subject")) == [(0, 2000)]


def test_markers_need_a_length_and_a_choice_between_columns(tmp_path, listed):
    first, second = np.select([COUNT // 5 == 20, COUNT // 5 == 100], [7, 9]), (COUNT == 900) * 3
    save_table(tmp_path / "a.csv", Marker0=first, Marker1=second)
    manifest = ("file,subject,sfreq", "a.csv,1,100")
    with pytest.raises(UserError, match="different markers in Marker0 and Marker1"):
        listed(*manifest)
    assert extents(listed(*manifest, target="Marker0", event_seconds=2)) == [(100, 200), (500, 200)]
    assert named(listed(*manifest, events=["9", "3"], event_seconds=2)) == ["9", "3"]
    save_table(tmp_path / "a.csv", Marker0=first)
    listed(*manifest)
    with pytest.raises(UserError, match=r"no label.*'7', '9'.*data.event_seconds"):
        windows_of(tmp_path)


def test_event_seconds_is_for_events_without_a_duration(tmp_path, listed):
    save_fif(tmp_path / "a_raw.fif", [(1, 0, "left"), (5, 4, "rest")])
    assert extents(listed("file,subject", "a_raw.fif,1", event_seconds=2)) == [(100, 200), (500, 400)]
    assert extents(listed("file,subject", "a_raw.fif,1", event_seconds=2, events=["rest"])) == [(500, 200)]
    assert extents(listed("file,subject,label,onset", "a_raw.fif,1,x,3", event_seconds=2)) == [(300, 200)]
    with pytest.raises(UserError, match="event_seconds would be ignored"):
        listed("file,subject,label,onset,duration", "a_raw.fif,1,x,3,1", event_seconds=2)


def test_a_trial_may_start_before_its_event(tmp_path, listed):
    save_fif(tmp_path / "a_raw.fif", [(0.2, 0, "left"), (3, 0, "left"), (5, 0, "right")])
    listed("file,subject", "a_raw.fif,1")
    data = windows_of(tmp_path, event_seconds=2.0, start_seconds=-0.5, stop_seconds=1.5)
    np.testing.assert_allclose(data.X, [SIGNAL[:, 250:450], SIGNAL[:, 450:650]], atol=1e-4)
    listed("file,subject,label,onset,duration", "a_raw.fif,1,x,1,2", "a_raw.fif,1,y,3,2")
    with pytest.raises(UserError, match="same samples"):
        windows_of(tmp_path, start_seconds=-0.5)
    with pytest.raises(UserError, match="begins 1 s into"):
        windows_of(tmp_path, start_seconds=-1.5)


def test_frames_give_way_to_the_cues_in_them(tmp_path, listed):
    cues = [(1, 2, "left"), (7, 2, "right")]
    save_fif(tmp_path / "a_raw.fif", [(0, 15, "run"), (0, 6, "trial"), (6, 6, "trial"), *cues])
    trials = listed("file,subject", "a_raw.fif,1")
    assert (named(trials), extents(trials)) == (["left", "right"], [(100, 200), (700, 200)])
    assert extents(listed("file,subject", "a_raw.fif,1", events=["trial"])) == [(0, 600), (600, 600)]
    save_fif(tmp_path / "a_raw.fif", [(0, 6, "easy"), (6, 6, "hard"), *cues])
    assert named(trials := listed("file,subject", "a_raw.fif,1")) == ["easy", "hard"]
    assert "lost ('left', 'right')" in str(trials.notes)


def test_any_column_is_a_target_and_a_threshold_divides_it(tmp_path, listed):
    save_fif(tmp_path / "a_raw.fif")
    rows = ["0;1;a;sad;5", "2;1;b;calm;5,5", "4;1;a;n/a;10", "6;1;b;sad;n/a"]
    manifest = ["file;subject;onset;duration;label;Mood;Stress", *(f"a_raw.fif;1;{row}" for row in rows)]
    assert named(listed(*manifest, target="mood")) == ["sad", "calm", None, "sad"]
    assert named(listed(*manifest, target="stress", threshold=5)) == ["low", "high", "high", None]
    assert "set data.threshold" in str(listed(*manifest, target="stress").notes)
    for options, message in [
        ({"target": "moods"}, "Did you mean 'mood'"),
        ({"threshold": 5}, "label in row 2 .* is 'a'"),
        ({"target": "stress", "threshold": 10}, r"does not divide the stress ratings \(5 to 10\)"),
    ]:
        with pytest.raises(UserError, match=message):
            listed(*manifest, **options)


@pytest.mark.parametrize(
    ("odd", "is_slip"),
    [
        ("rest.", True),
        ("\uff52\uff45\uff53\uff54", True),
        ("rset", True),
        ("rests", True),
        ("N/A", True),
        ("rest2", False),
        ("run", False),
    ],
)
def test_a_slip_is_pointed_out(tmp_path, listed, odd, is_slip):
    save_fif(tmp_path / "a_raw.fif")
    labels = ["rest", "task", "rest", odd, "task"]
    trials = listed(
        "file,subject,onset,duration,label", *(f"a_raw.fif,1,{at},1,{label}" for at, label in enumerate(labels))
    )
    assert [odd in note.message and "row 5" in note.message for note in trials.notes] == [True] * is_slip


@pytest.mark.parametrize("filling", [2000.0, np.nan])
def test_a_bad_stretch_reaches_no_window_and_no_filter(tmp_path, listed, filling, capsys):
    results = []
    for value in (0, filling):
        signal = np.where((COUNT >= 450) & (COUNT < 700), value, SIGNAL)
        save_fif(tmp_path / "a_raw.fif", [(4.5, 2.5, "BAD_motion"), (17, 3, "BAD_end")], signal)
        listed("file,subject,label,onset,duration", "a_raw.fif,1,x,0,12", "a_raw.fif,1,y,12,5", "a_raw.fif,1,z,17,3")
        results.append(windows_of(tmp_path, l_freq=1.0, h_freq=30.0, sfreq=80.0, scaling="trial").X)
    np.testing.assert_array_equal(*results)
    data = windows_of(tmp_path)
    assert data.metadata["window"].tolist() == [1, 2, 5, 6, 1, 2]
    np.testing.assert_allclose(data.X, [SIGNAL[:, at : at + 200] for at in (0, 200, 800, 1000, 1200, 1400)], atol=1e-4)
    printed = capsys.readouterr().err
    assert "(2): Windows that touch a BAD_" in printed and "lost ('z')" in printed
    cropped = windows_of(tmp_path, start_seconds=1.0, stop_seconds=9.0)
    np.testing.assert_allclose(cropped.X, [SIGNAL[:, at : at + 200] for at in (100, 700, 1300, 1500)], atol=1e-4)


def test_no_window_or_crop_crosses_a_gap(tmp_path, listed):
    kept = (COUNT < 530) | (COUNT >= 910)
    pd.DataFrame({"time": COUNT / 100, "Cz": COUNT * 1.0})[kept].to_csv(tmp_path / "a.csv", index=False)
    trials = listed("file,subject,label", "a.csv,1,x")
    trials, windowing = preprocess(trials, sfreq=None, l_freq=None, h_freq=None, notch_freq=None), Windowing(300, 200)
    windows = windowing.cut(trials, np.arange(1))
    assert window_times(trials, windows).tolist() == [0, 200, 910, 1110, 1310, 1510]
    crops = windowing.crop(trials, np.zeros(300, int), np.random.default_rng(0))
    for placed in (windows, crops):
        np.testing.assert_allclose(
            read_windows(trials, placed, 300)[:, 0], window_times(trials, placed)[:, None] + COUNT[:300], atol=1e-3
        )


def test_a_pattern_stands_in_for_a_manifest(tmp_path):
    names = ["s10/d1/eyes_open_1", "s2/d1/eyes_open_1", "s2/d1/task_1", "s2/d1/.hidden_1", "s2/stray_1"]
    for number, name in enumerate(names):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(tmp_path / name, SIGNAL + number)
    trials = open_folder(tmp_path, pattern=r"{subject}\{session}\{label}_{trial}.NPY", sfreq=100)
    assert trials.table[["subject", "session"]].to_numpy().tolist() == [["s2", "d1"], ["s2", "d1"], ["s10", "d1"]]
    assert named(trials) == ["eyes_open", "task", "eyes_open"]
    np.testing.assert_array_equal(trials.readers[1](), (SIGNAL + 2).astype("f4"))
    assert [note.message for note in trials.notes] == [
        "Files that do not fit data.pattern were left out: s2/stray_1.npy."
    ]
    assert named(open_folder(tmp_path, pattern="{subject}/{day}/*.npy", sfreq=100, target="day")) == ["d1"] * 3


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("{subject}_{label}.npy", "could be 'a' or 'a_b'"),
        ("{subject}.edf", "No file .* It holds a_b_c.npy"),
        ("{subject.npy", "Give a path within"),
        ("../{subject}.npy", "Give a path within"),
        ("{subject}_b_{split}.npy", "split of .* is 'c'"),
    ],
)
def test_a_bad_pattern_is_refused(tmp_path, pattern, message):
    np.save(tmp_path / "a_b_c.npy", SIGNAL)
    with pytest.raises(UserError, match=message):
        open_folder(tmp_path, pattern=pattern, sfreq=100)


def test_an_annotation_beside_markers_is_no_frame(tmp_path, listed):
    save_fif(tmp_path / "a_raw.fif", [(0, 3, "rest"), (4, 0, "left"), (8, 3, "rest"), (12, 0, "right")])
    trials = listed("file,subject", "a_raw.fif,1", event_seconds=2)
    assert named(trials) == ["rest", "left", "rest", "right"]
    assert extents(trials) == [(0, 300), (400, 200), (800, 300), (1200, 200)]


def test_markers_within_an_annotation_replace_it_only_if_they_get_a_length(tmp_path, listed):
    save_fif(tmp_path / "a_raw.fif", [(0, 10, "task"), (2, 0, "cue"), (6, 0, "answer")])
    assert extents(listed("file,subject", "a_raw.fif,1")) == [(0, 1000)]
    assert extents(listed("file,subject", "a_raw.fif,1", event_seconds=2)) == [(200, 200), (600, 200)]


def test_an_artefact_covers_the_samples_that_it_touches(tmp_path, listed):
    signal = np.where((COUNT >= 230) & (COUNT <= 350), np.nan, SIGNAL)
    save_fif(tmp_path / "a_raw.fif", [(2.307, 1.196, "BAD_motion"), (12.3, 1.1, "BAD_blink")], signal)
    breaks = listed("file,subject,label", "a_raw.fif,1,x").table["breaks"][0]
    assert [piece[:2] for piece in breaks.pieces] == [(0, 230), (351, 1230), (1340, 2000)]
