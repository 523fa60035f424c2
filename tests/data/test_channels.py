import functools
import pickle

import mne
import numpy as np
import pandas as pd
import pytest

from eegjax.data.channels import canonical_name, hemisphere_order, pick_channels
from eegjax.data.trials import Trials
from eegjax.errors import UserError

SEED62 = """FP1 FPZ FP2 AF3 AF4 F7 F5 F3 F1 FZ F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCZ FC2 FC4 FC6 FT8 T7 C5 C3 C1 CZ C2 C4 C6
T8 TP7 CP5 CP3 CP1 CPZ CP2 CP4 CP6 TP8 P7 P5 P3 P1 PZ P2 P4 P6 P8 PO7 PO5 PO3 POZ PO4 PO6 PO8 CB1 O1 OZ O2 CB2"""
GENEVA32 = """Fp1 AF3 F3 F7 FC5 FC1 C3 T7 CP5 CP1 P3 P7 PO3 O1 Oz Pz Fp2 AF4 Fz F4 F8 FC6 FC2 Cz C4 T8 CP6 CP2 P4 P8
PO4 O2"""
EPOC14 = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4"
FLEX32 = """Cz Fz Fp1 F7 F3 FC1 C3 FC5 FT9 T7 CP5 CP1 P3 P7 PO9 O1 Pz Oz O2 PO10 P8 P4 CP2 CP6 T8 FT10 FC6 C4 FC2 F4
F8 Fp2"""
EEGMAT19 = "Fp1 Fp2 F3 F4 F7 F8 T3 T4 C3 C4 T5 T6 P3 P4 O1 O2 Fz Cz Pz"


@pytest.fixture(scope="module")
def positions():
    return mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"]


def trials_with(*ch_names):
    signal = np.arange(len(ch_names), dtype=np.float32)[:, None]
    return Trials(pd.DataFrame({"key": ["a"]}), [functools.partial(np.copy, signal)], ch_names, ())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("EEG FP1-REF", "Fp1"),
        ("eeg t3-le", "T7"),
        ("T4", "T8"),
        ("EEG T5", "P7"),
        ("T6-A1", "P8"),
        ("Fcz.", "FCz"),
        ("C3..", "C3"),
        ("EEG.AF3", "AF3"),
        ("RAW_TP9", "TP9"),
        ("cb1", "CB1"),
        ("EEG A1-REF", "A1"),
        ("Fp1-F7", "Fp1-F7"),
        ("EEG Fpz-Cz", "Fpz-Cz"),
        ("EEG A2-A1", "A2-A1"),
        ("EOG-A1", "EOG-A1"),
        (" ch1 ", "ch1"),
        ("EEG", "EEG"),
    ],
)
def test_canonical_name(name, expected):
    assert canonical_name(name) == expected
    assert canonical_name(expected) == expected


def test_spelling_is_that_of_mne(positions):
    names = sorted(set(positions) - {"T3", "T4", "T5", "T6"})
    assert [canonical_name(name.upper()) for name in names] == names


@pytest.mark.parametrize(
    ("layout", "num_pairs"),
    [(SEED62, 27), (GENEVA32, 14), (EPOC14, 7), (FLEX32, 14), (EEGMAT19, 8), ("TP9 AF7 AF8 TP10", 2)],
    ids=["seed", "geneva", "epoc", "flex", "eegmat", "muse"],
)
def test_hemispheres_mirror_each_other_on_the_head(layout, num_pairs, positions):
    order = hemisphere_order(layout.split())
    assert len(set(order)) == len(order) == 2 * num_pairs
    assert set(order) <= set(layout.split())
    assert hemisphere_order(layout.split()[::-1]) == order
    on_head = np.array([positions[canonical_name(name)] for name in order if not name.startswith("CB")])
    left, right = np.split(on_head, 2)
    assert (left[:, 0] < 0).all()
    np.testing.assert_allclose(left * [-1, 1, 1], right, atol=0.006)


def test_unpaired_channels_are_dropped():
    assert hemisphere_order(["O2", "F3", "Cz", "O1", "Fp2", "C4", "Fp1"]) == ["Fp1", "O1", "Fp2", "O2"]


@pytest.mark.parametrize("prefix", ["ch", "E", "EEG ", "A", "C"])
def test_numbered_sockets_have_no_side(prefix):
    assert hemisphere_order([f"{prefix}{number}" for number in range(1, 33)]) == []


def test_picking_reorders_signals_and_changes_the_key():
    trials = trials_with("EEG FP1", "EEG T3", "Aux")
    picked = pickle.loads(pickle.dumps(pick_channels(trials, ["aux", "T7", "fp1"])))
    assert picked.ch_names == ("Aux", "T7", "Fp1")
    assert picked.readers[0]().tolist() == [[2], [1], [0]]
    other = pick_channels(trials, ["T7", "aux", "fp1"])
    assert len({each.table["key"][0] for each in (trials, picked, other)}) == 3
    assert pick_channels(trials, ["Fp1", "T7", "Aux"]).table["key"][0] == "a"


def test_a_full_name_settles_an_ambiguity():
    assert pick_channels(trials_with("C3-A1", "C3-A2"), ["C3-A2"]).readers[0]().tolist() == [[1]]


@pytest.mark.parametrize(
    ("names", "message"),
    [(["Oz"], "no channel 'Oz'.*T7, C3-A1"), (["T3", "T7"], "T7 more than once"), (["C3"], "'C3-A1' or 'C3-A2'")],
)
def test_bad_picks_are_explained(names, message):
    with pytest.raises(UserError, match=message):
        pick_channels(trials_with("T7", "C3-A1", "C3-A2"), names)
