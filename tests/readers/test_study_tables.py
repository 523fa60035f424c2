"""One table that holds people, sessions and trials, and tables that are not samples by channels."""

import mne
import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.errors import UserError
from eegjax.readers import open_folder, open_recording
from tests.readers.readings import assert_samples, found, said, waves

EEG = waves(4, 1200)
SITES = dict(zip(["Fp1", "Fp2", "C3", "C4"], EEG, strict=True))
COUNT = np.arange(1200)


def each(*values):
    return np.repeat(values, 1200 // len(values))


def ids(trials, *names):
    return ["/".join(row) for row in trials.table[list(names)].to_numpy()]


@pytest.fixture
def table(tmp_path):
    def table(columns, name="all.csv", sites=SITES):
        pd.DataFrame(sites | columns).to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return table


@pytest.mark.parametrize("name", ["ID", "subject", "SubjectID", "participant_id", "Subj", "Patient No", "user"])
def test_a_column_of_people_replaces_the_manifests_filler(table, listed, name):
    path = table({"Class": each("patient", "control"), name: each("v1", "v2", "v3", "v4", "v5", "v6")})
    for trials in (listed("file,subject,sfreq", "all.csv,all,100"), open_folder(path, sfreq=100)):
        assert ids(trials, "subject") == ["v1", "v2", "v3", "v4", "v5", "v6"]
        assert found(trials) == [("patient" if start < 600 else "control", start, 200) for start in range(0, 1200, 200)]
        assert trials.table["recording"].nunique() == 6
        assert_samples(trials, EEG)


@pytest.mark.parametrize("length", [30, 150])
def test_the_table_of_mnes_epochs_keeps_each_epoch(tmp_path, listed, length):
    codes, info = [1, 1, 1, 2, 2, 1, 2, 2], mne.create_info(list(SITES), 100, "eeg")
    volts = EEG[:, : 8 * length].reshape(4, 8, length).transpose(1, 0, 2) * 1e-6
    events = np.column_stack([np.arange(8) * 500, [0] * 8, codes])
    epochs = mne.EpochsArray(volts, info, events, event_id={"left": 1, "right": 2}, verbose="error")
    epochs.to_data_frame().to_csv(tmp_path / "a.csv", index=False)
    trials = listed("file,subject", "a.csv,p1")
    assert found(trials) == [(["left", "right"][code - 1], n * length, length) for n, code in enumerate(codes)]
    assert (trials.sfreq, [note for note in trials.notes if note.kind == "warning"]) == (100, [])
    assert_samples(trials, EEG)
    assert len(listed("file,subject", "a.csv,p1", events=["left"])) == 4


def test_all_ids_under_their_usual_names_or_the_users(table):
    columns = [each(7, 12), each(1, 2, 1, 2), each(*[5, 6, 9] * 4), each(*"abc" * 4), each(*[0, 0, 1] * 4)]
    usual = open_folder(
        table(dict(zip(["subject", "session", "trial", "video", "label"], columns, strict=True))), sfreq=100
    )
    named = open_folder(
        table(dict(zip(["who", "day", "round", "shown", "mood"], columns, strict=True))),
        sfreq=100,
        columns=["subject=Who,session=day,trial=round,stimulus=shown,label=mood"],
    )
    expected = [f"{who}/{day}/{trial}" for who in (7, 12) for day in (1, 2) for trial in ("5/a", "6/b", "9/c")]
    for trials in (usual, named):
        assert ids(trials, "subject", "session", "trial", "stimulus") == expected
        assert (trials.labels.tolist(), trials.ch_names) == ([0, 0, 1] * 4, tuple(SITES))
        assert_samples(trials, EEG)


def test_data_columns_may_name_a_column_of_the_listed_files(table, listed):
    table({"who": each("a", "b"), "label": each(0, 1, 0, 1)})
    assert ids(listed("file,subject,sfreq", "all.csv,x,100", columns=["subject=who"]), "subject") == [*"aabb"]
    with pytest.raises(UserError, match=r"'whom', which these tables lack.*who"):
        listed("file,subject,sfreq", "all.csv,x,100", columns=["subject=whom"])


def test_a_stimulus_column_is_no_rival_of_the_labels(table):
    trials = open_folder(table({"class": each("a", "b"), "stimulus": each(1, 2, 3, 4)}), sfreq=100)
    assert (ids(trials, "stimulus"), trials.labels.tolist()) == ([*"1234"], [0, 0, 1, 1])


def test_ratings_of_each_trial_can_be_the_target(table):
    path = table({"trial": each(1, 2, 3), "valence": each(2.5, 2.5, 8), "arousal": each(1, 9, 9)})
    trials = open_folder(path, sfreq=100, target="valence", as_numbers=True)
    assert (trials.labels.tolist(), trials.table["raw arousal"].tolist()) == ([2.5, 2.5, 8], [1, 9, 9])
    assert len(set(open_folder(path, sfreq=100, target="quadrant", threshold=5).labels)) == 3


def test_epochs_of_one_trial_stay_one_trial(table):
    trials = open_folder(table({"trial": each(1, 2), "epoch": each(*range(6)), "label": each(0, 1)}), sfreq=100)
    assert found(trials) == [("0", 0, 600), ("1", 600, 600)]
    assert [piece.start for piece in trials.table["breaks"][1].pieces] == [0, 200, 400]


def test_a_rows_label_applies_to_each_trial_and_empty_cells_lie_between_them(table, listed):
    table({"trial": each("1", "", "2", "3")})
    assert found(listed("file,subject,label,sfreq", "all.csv,p,rest,100")) == [
        ("rest", at, 300) for at in (0, 600, 900)
    ]


def test_markers_are_cut_within_each_person(table):
    markers = np.select([np.isin(COUNT, [100, 700]), np.isin(COUNT, [300, 550])], [1, 2], 0)
    trials = open_folder(table({"subject": each("a", "b"), "marker": markers}), sfreq=100, event_seconds=1)
    assert (found(trials), ids(trials, "subject")) == ([("1", 100, 100), ("2", 300, 100), ("1", 700, 100)], [*"aab"])
    assert "reach into another person" in said(trials)


def test_a_cue_names_its_trial_unless_a_length_is_given(table):
    path = table({"trial": each(1, 2), "marker": np.select([COUNT == 100, COUNT == 700], [5, 6], 0)})
    assert found(open_folder(path, sfreq=100)) == [("5", 0, 600), ("6", 600, 600)]
    assert found(cued := open_folder(path, sfreq=100, event_seconds=2)) == [("5", 100, 200), ("6", 700, 200)]
    assert "'trial' does not give the trials" in said(cued)


def test_trials_can_be_given_another_length_and_a_lead(table):
    path = table({"trial": each(0, 1, 0, 2), "label": each("", "a", "", "a")})
    assert found(open_folder(path, sfreq=100, event_seconds=2, start_seconds=-1)) == [("a", 200, 300), ("a", 800, 300)]


def test_a_manifest_that_tells_the_people_apart_keeps_its_names(table, listed):
    table({"ID": each(1, 2)})
    header = "file,subject,label,sfreq,onset,duration"
    assert ids(listed(header, "all.csv,anna,x,100,0,6", "all.csv,ben,y,100,6,6"), "subject") == ["anna", "ben"]
    with pytest.raises(UserError, match="several values of 'id'"):
        listed(header, "all.csv,anna,x,100,3,6")
    assert len(listed(header, "all.csv,anna,x,100,3,6", columns=["subject="])) == 1


def test_files_of_one_person_each_name_them_where_the_pattern_does_not(table, tmp_path):
    for name, who in (("rest.csv", "anna"), ("task.csv", "ben")):
        table({"subject": each(who)}, name)
    assert ids(open_folder(tmp_path, pattern="{label}.csv", sfreq=100), "subject") == ["anna", "ben"]


def test_epochs_metadata_name_the_people(tmp_path):
    metadata = pd.DataFrame({"Subject": [3, 3, 4, 4], "run": [1, 2, 1, 2], "bad": [False, True, False, False]})
    volts, info = EEG.reshape(4, 4, 300).transpose(1, 0, 2) * 1e-6, mne.create_info(list(SITES), 100, "eeg")
    mne.EpochsArray(volts, info, metadata=metadata, verbose="error").save(tmp_path / "a-epo.fif", verbose="error")
    trials = open_folder(tmp_path / "a-epo.fif")
    assert (ids(trials, "subject"), [start for _, start, _ in found(trials)]) == ([*"344"], [0, 600, 900])
    assert "'run' looks like an identifier" in said(trials)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"run": each(1, 2)}, "'run' looks like an identifier"),
        ({"Name": each("anna", "ben")}, "'name' looks like an identifier"),
        ({"code": each("S1", "S2", "S3")}, "'code' looks like an identifier"),
        ({"subject": each(1, 2), "patient_id": each(*range(20, 32))}, "'patient_id' looks like an identifier"),
        ({"subject": each(1), "trial": each(1, 2, 1, 2)}, "have the same trial id"),
        ({}, "all trials count as one person's"),
    ],
)
def test_no_identifier_goes_unused_in_silence(table, columns, message):
    trials = open_folder(table(columns | {"label": each(0, 1)}), sfreq=100)
    assert any(message in note.message and note.kind == "warning" for note in trials.notes)
    assert trials.ch_names == tuple(SITES)


def test_nor_does_one_of_a_manifest(table, listed):
    table({}, "a.csv"), table({}, "b.csv")
    trials = listed("file,subject,label,sfreq,session_id", "a.csv,1,x,100,1", "b.csv,1,y,100,2")
    assert "data.columns=session=session_id" in said(trials)


@pytest.mark.parametrize("column", [{"id": COUNT}, {"epoch": 1.7e9 + COUNT // 100}])
def test_a_number_of_the_row_or_a_time_divides_nothing(table, listed, column):
    table(column)
    assert found(listed("file,subject,label,sfreq", "all.csv,p,x,100")) == [("x", 0, 1200)]


def test_a_cell_in_another_letter_case_divides_nothing(table):
    columns = {
        "subject": ["ANNA", *["anna"] * 1199],
        "trial": each(1, 2),
        "label": ["Calm", *each("calm", "tense")[1:]],
    }
    assert found(open_folder(table(columns), sfreq=100)) == [("calm", 0, 600), ("tense", 600, 600)]


def test_a_person_must_be_named_on_every_row(table):
    with pytest.raises(UserError, match=r"has no subject at sample.*Fill it in"):
        open_folder(table({"subject": each("a", "", "b"), "label": each(0, 1, 0)}), sfreq=100)


def test_a_prediction_crosses_no_trials_end(table):
    options = {"channels": list(SITES), "chosen": False, "sfreq": 100, "unit": None, "encoding": None}
    trials = open_recording(table({"trial": each(1, 2, 3)}), **options)
    assert [piece.start for piece in trials.table["breaks"][0].pieces] == [0, 400, 800]


def test_a_long_manifest_with_a_slip_is_not_taken_for_samples(listed):
    with pytest.raises(UserError, match="the header has no column 'file'"):
        listed("path,subject,label,onset,duration", *(f"a.edf,1,0,{second},1" for second in range(300)))


@pytest.mark.parametrize("name", ["trials.csv", "trials.tab"])
def test_nor_is_one_whose_columns_are_named_like_electrodes(tmp_path, name):
    for number in range(80):
        np.save(tmp_path / f"{number}.npy", EEG[:, :100])
    rows = [f"{number}.npy,1,0,100,3,4" for number in range(80)]
    (tmp_path / name).write_text("\n".join(["file,subject,label,sfreq,T1,T2", *rows]))
    assert len(open_folder(tmp_path / name)) == 80


def test_people_in_one_table_are_held_out_whole(tmp_path):
    """Each person's signal has its own size, and the label is theirs. Merged, they would be told apart with ease."""
    people = np.repeat(np.arange(8), 1024)
    signal = waves(2, len(people)) * (1 + people % 4)
    columns = {"C3": signal[0], "C4": signal[1], "ID": people, "trial": np.arange(len(people)) // 256}
    pd.DataFrame(columns | {"class": people // 4}).to_csv(tmp_path / "all.csv", index=False)
    config = eegjax.load_config("folder_loto")
    config.data.update(source=tmp_path / "all.csv", recorded_sfreq=128.0)
    with pytest.raises(UserError, match="The label belongs to the person"):
        eegjax.train_and_evaluate(config, tmp_path / "run")
    config.protocol.name = "loso"
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    assert (results.predictions["subject"].nunique(), results.summary["confounded"]) == (8, False)


ROWS = waves(200, 100)
BANDS = {name: np.abs(waves(1, 1200, len(name))[0]) for name in ("Delta", "Alpha1", "lowBeta")}
LONG = pd.DataFrame(SITES).melt(var_name="sensor position", value_name="sensor value")
MISFITS = {
    "a trial in each row": pd.DataFrame(ROWS).add_prefix("X").assign(y=np.arange(200) // 100),
    "a trial in each row.*savez": pd.DataFrame(ROWS + 500 * (np.arange(200) // 50)[:, None]).add_prefix("t"),
    "long table.*'sensor position'": LONG,
    "long table.*'channel'": pd.DataFrame({"channel": COUNT % 4, "value": EEG[0]}),
    "a row for each channel": pd.DataFrame(waves(32, 100))
    .add_prefix("t")
    .assign(electrode=[f"E{n}" for n in range(32)]),
    "holds features.*table_loso": pd.DataFrame(BANDS | {"Attention": np.abs(EEG[1]), "Raw": EEG[0]}),
    "holds features": pd.DataFrame({f"{site}_{measure}": EEG[0] for site in SITES for measure in ("mean", "std")}),
    "'label' changes from row to row": pd.DataFrame(SITES | {"label": each(0, 1)}).sample(frac=1, random_state=0),
    "'ID' changes from row to row": pd.DataFrame(SITES | {"ID": ["anna", "ben"] * 600}),
    "'subject' changes from row to row": pd.DataFrame(SITES | {"subject": COUNT % 3}),
}


@pytest.mark.parametrize("message", MISFITS)
def test_a_table_that_is_not_samples_by_channels_is_refused(tmp_path, listed, message):
    MISFITS[message].to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(UserError, match=message):
        listed("file,subject,label,sfreq", "a.csv,1,x,100")


def test_naming_the_channels_turns_that_into_a_warning(table, listed):
    table(BANDS, sites={"Raw": EEG[0]})
    assert "holds features" in said(listed("file,subject,label,sfreq", "all.csv,1,x,100", channels=["Raw"]))


HUM = 200 * np.sin(np.pi / 2 * COUNT + np.arange(32)[:, None] / 9) * np.linspace(1, 3, 32)[:, None]
FITS = {
    "held band powers": {"Raw": EEG[0]} | {name: np.repeat(band[:12], 100) for name, band in BANDS.items()},
    "filtered bands": {"Raw": EEG[0], "Alpha": EEG[1], "Beta": EEG[2]},
    "people called P1 and P2": {"eeg": EEG[0], "participant": each("P1", "P2")},
    "numbered channels under mains hum": {f"X{n}": row for n, row in enumerate(waves(32, 1200) + HUM)},
}


@pytest.mark.parametrize("kind", FITS)
def test_tables_of_samples_that_resemble_those_are_read(table, listed, kind):
    table(FITS[kind], sites={})
    assert listed("file,subject,label,sfreq", "all.csv,1,x,100").table["num_samples"].sum() == 1200


def test_real_recordings_joined_into_one_table_give_the_trials_of_their_manifest(shared, tmp_path):
    folder = shared / "data" / "sequence-learning"
    rows = pd.read_csv(folder / "trials.csv", dtype=str).groupby("subject").head(6).to_dict("records")
    parts = [pd.read_csv(folder / row["file"]).assign(**row) for row in rows]
    pd.concat(parts).to_csv(tmp_path / "all.csv", index=False)
    joined, separate = open_folder(tmp_path / "all.csv", sfreq=220), open_folder(folder)
    separate = separate.select(separate.table.groupby("subject").head(6).index)
    columns = ["subject", "trial", "label", "num_samples"]
    assert (joined.table[columns].equals(separate.table[columns]), joined.ch_names) == (True, separate.ch_names)
    for one, other in zip(joined.readers, separate.readers, strict=True):
        np.testing.assert_array_equal(one(), other())
