import numpy as np
import pytest

import eegjax
from eegjax.config import resolve
from eegjax.errors import UserError
from eegjax.experiment.loading import open_trials
from eegjax.readers import open_folder
from tests.readers.test_bids import STEM, open_root

EVENTS = [
    "onset,duration,trial_type,stim_file,Video_Index,mood",
    "0,1,go,a.png,7,1",
    "1,1,stop,n/a,8,2",
    "2,1,go,a.png,9,1",
]


def bids(root, events=EVENTS, **options):
    open_root(root, {f"{STEM}_events.tsv": events, "dataset_description.json": ["{}"]})
    return open_folder(root, **options)


@pytest.mark.parametrize(
    ("columns", "stimuli"),
    [
        ((), ["a.png", "", "a.png"]),
        (["stimulus=video_index"], ["7", "8", "9"]),
        ([" Stimulus = VIDEO_INDEX "], ["7", "8", "9"]),
        (["stimulus=task"], ["move"] * 3),
        (["stimulus="], [""] * 3),
    ],
)
def test_the_stimulus_comes_from_the_events(columns, stimuli, tmp_path):
    trials = bids(tmp_path, columns=columns)
    assert (trials.table["stimulus"].tolist(), trials.notes) == (stimuli, ())


def test_a_column_that_is_named_like_a_stimulus_is_taken_with_a_note(tmp_path):
    trials = bids(tmp_path, [EVENTS[0].replace("stim_file", "hand"), *EVENTS[1:]])
    assert trials.table["stimulus"].tolist() == ["7", "8", "9"]
    assert ["'video_index'" in note.message for note in trials.notes] == [True]


@pytest.mark.parametrize("cells", [("7", "7.0", "70"), ("Clip A", "clip a", "Clip B")])
def test_one_stimulus_in_two_spellings_is_one(cells, tmp_path):
    rows = [f"{onset},1,go,{cell}" for onset, cell in enumerate(cells)]
    stimuli = bids(tmp_path, ["onset,duration,trial_type,stim_file", *rows]).table["stimulus"]
    assert stimuli.tolist() == [cells[0], cells[0], cells[2]]


def test_bids_takes_its_classes_and_sessions_from_named_columns(tmp_path):
    trials = bids(tmp_path, columns=["label=mood,session=run"])
    assert (trials.class_names, set(trials.table["session"])) == (("1", "2"), {"1"})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("stimulus=clip", r"'clip', which these tables lack.*video_index"),
        ("session=day", "'day', which these tables lack"),
        ("onset=start", "in a manifest only"),
        ("video_index=stimulus", r"column of ours.*stimulus"),
        ("video_index", "Give our name and yours"),
        ("subject=", "Give our name and yours"),
        ("stimulus=a,stimulus=b", "two columns"),
    ],
)
def test_a_wrong_name_is_refused(columns, message, tmp_path):
    with pytest.raises(UserError, match=message):
        bids(tmp_path, columns=[columns])


NAMES = {"file": "Path", "subject": "ID", "label": "Mood", "onset": "Start", "sfreq": "Hz", "stimulus": "Clip"}


@pytest.mark.parametrize("columns", [NAMES, ",".join(map("=".join, NAMES.items()))])
def test_a_manifest_may_have_other_names(columns, tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(0, 20, (2, 1000)))
    lines = ["Path;ID;subject;Mood;Start;duration;Hz;Clip", "a.npy;07;x;sad;0,5;2;100;c", "a.npy;07;y;glad;4;2;100;d"]
    (tmp_path / "list.csv").write_text("\n".join(lines))
    config = eegjax.load_config("folder_loso")
    config.data.source, config.data.columns = tmp_path, columns
    trials = open_trials(resolve(config))
    found = trials.table[["subject", "label", "onset", "num_samples", "stimulus"]].to_numpy().tolist()
    assert (trials.class_names, found) == (("glad", "sad"), [["07", 1, 0.5, 200, "c"], ["07", 0, 4, 200, "d"]])
    with pytest.raises(UserError, match="'length', which these tables lack"):
        open_folder(tmp_path, columns=[*map("=".join, NAMES.items()), "duration=length"])


def test_events_give_ratings_and_those_without_one_are_counted(tmp_path):
    rows = ["0,1,clip,-1,7", "1,1,clip,n/a,2", "2,1,clip,2.5,1", "0.5,0,blink,n/a,n/a"]
    events = ["onset,duration,trial_type,Valence,Arousal", *rows]
    trials = bids(tmp_path, events, target="valence", as_numbers=True)
    assert (trials.labels.tolist(), trials.table["raw arousal"].tolist()) == ([-1, 2.5], [7, 1])
    assert [(note.message, note.count) for note in trials.notes] == [("Events with no valence were left out.", 1)]
    assert open_folder(tmp_path, target="quadrant", threshold=2).labels.tolist() == [1, 2]
