"""Channels whose names do not tell whether they are EEG."""

import numpy as np
import pandas as pd
import pytest

from eegjax.errors import UserError
from eegjax.readers import open_folder
from tests.readers import format_fixtures as write
from tests.readers.readings import said, waves

EEG, COUNT = waves(12, 600), np.arange(600)
SITES = dict(zip(["P3", "C3", "Fz", "C4", "P4", "Cz"], EEG, strict=False))


@pytest.fixture(params=["table", "EDF"])
def read(request, tmp_path):
    def read(columns, **options):
        if request.param == "EDF":
            signals = [write.signal(name, values) for name, values in columns.items()]
            return open_folder(write.write_edf(tmp_path / "a.edf", signals), **options)
        pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
        return open_folder(tmp_path / "a.csv", sfreq=100, **options)

    return read


@pytest.mark.parametrize("name", ["X1", "EEG X2-Pz", "ch9", "Spare"])
def test_an_unused_input_is_no_eeg(read, name):
    trials = read(SITES | {name: EEG[8] / 30})
    assert (trials.ch_names, name.removeprefix("EEG ") in said(trials)) == (tuple(SITES), True)


@pytest.mark.parametrize("name", ["P", "Sp1", "E17", "F11"])
def test_an_electrode_with_an_odd_name_is_kept(read, name):
    assert read(SITES | {name: EEG[8] + 900}).ch_names == (*SITES, name)


@pytest.mark.parametrize("names", ["1Z 2Z 3Z 1L 2L 3L 1R 2R 3R 1LA 1RA", "Z1 Z2 L1 L2 LL1 R1 RR1 LA1 RD5 Lm Rm"])
def test_an_equidistant_cap_is_kept_whole(read, names):
    assert read(dict(zip(names.split(), EEG, strict=False))).ch_names == tuple(names.split())


@pytest.mark.parametrize("name", ["X1", "Zygo"])
def test_what_could_be_either_is_refused_until_the_user_chooses(read, name):
    with pytest.raises(UserError, match=f"Cannot tell whether {name} .*data.channels='P3,C3,Fz,C4,P4,Cz'"):
        read(SITES | {name: EEG[8]})
    assert read(SITES | {name: EEG[8]}, channels=["Cz", name]).ch_names == ("Cz", name)


@pytest.mark.parametrize("name", ["HEO", "POL E", "BIP1", "Left ear"])
def test_the_usual_neighbours_of_electrodes_need_no_choice(read, name):
    assert read(SITES | {name: EEG[8]}).ch_names == tuple(SITES)


def test_a_counter_is_no_eeg_whatever_its_name(read):
    assert read({"ch1": EEG[0], "ch2": EEG[1], "ch3": COUNT % 256}).ch_names == ("ch1", "ch2")


def test_a_stream_without_names_may_end_in_motion_a_battery_and_a_counter(tmp_path):
    def stream(*rows):
        return write.write_xdf(tmp_path / "a.xdf", write.xdf_stream(1, "amp", "EEG", 100, COUNT / 100, np.array(rows)))

    closing = [np.full(600, 93.3), COUNT + 5000, np.ones(600)]
    assert open_folder(stream(*EEG[:8], *closing)).ch_names == tuple(f"ch{number}" for number in range(1, 9))
    with pytest.raises(UserError, match=r"whether ch9, ch10, ch11, ch12 .*'ch1,ch2,ch3,ch4,ch5,ch6,ch7,ch8'"):
        open_folder(stream(*EEG[:8], *EEG[8:] / 30, *closing))
