"""No file ends the process, and none is believed about an absurd size."""

import ctypes
import io
import os
import pickle
import struct
import subprocess
import sys
import time
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from datasets_tfds import CorpusError
from datasets_tfds.matlab import read_variable
from eegjax.errors import UserError
from eegjax.models.torch_files import read_state_dict
from eegjax.readers import open_folder
from eegjax.readers.formats import isolation, other_process
from eegjax.trained.storage import read_archive
from tests.readers import format_fixtures as write
from tests.readers.format_fixtures import SIGNAL
from tests.readers.mutations import KINDS
from tests.readers.test_formats import eeg_stream, make_raw


def test_damaged_files_are_read_or_refused_and_never_end_the_process(tmp_path):
    command = [sys.executable, "-m", "tests.readers.mutations", tmp_path, "100"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert result.returncode == 0, result.stdout[-100:] + result.stderr[-3000:]
    outcomes = [line.split("\t") for line in result.stdout.splitlines()]
    assert [kind for kind, seed, outcome in outcomes if (seed, outcome) == ("-1", "read")] == list(KINDS)
    assert {kind for kind, _, outcome in outcomes if outcome == "refused"} == set(KINDS)


@pytest.mark.parametrize(
    ("value", "tag", "broken", "message"),
    [(SIGNAL, (9, SIGNAL.nbytes), (0, SIGNAL.nbytes), "no known type"), ("words", (5, 8), (5, 0), "no shape")],
)
def test_what_crashes_scipy_in_a_mat_file_is_called_damage(tmp_path, value, tag, broken, message):
    content = write.write_mat5(path := tmp_path / "a.mat", {"eeg": value}).read_bytes()
    path.write_bytes(content.replace(struct.pack("<II", *tag), struct.pack("<II", *broken)))
    for named in (path, Path(path).with_suffix(".set")):
        named.write_bytes(path.read_bytes())
        with pytest.raises(UserError, match=f"it is damaged.*{message}"):
            open_folder(named)
    with pytest.raises(CorpusError, match=message):
        read_variable(path, "eeg")


def test_a_library_that_crashes_or_hangs_ends_only_its_own_process(tmp_path, monkeypatch):
    (path := tmp_path / "a.bin").write_bytes(b"content")
    with pytest.raises(UserError, match="the library that reads it crashed"):
        isolation.require_survival(path, lambda path: ctypes.string_at(0))
    isolation.require_survival(path, Path.read_bytes)
    other_process._worker().kill()  # As after an idle while, which is not the next file's fault.
    isolation.require_survival(path, Path.stat)
    monkeypatch.setattr(other_process, "_LEAST_SECONDS", 1)
    with pytest.raises(UserError, match="had not finished after 1 s"):
        isolation.require_survival(path, lambda path: time.sleep(600))


def test_what_a_library_only_prints_is_heard(tmp_path):
    (path := tmp_path / "a.cnt").write_bytes(b"content")
    raw = make_raw()
    with pytest.raises(UserError, match="reports 'checksum error'"):
        isolation.raw_copy(path, lambda path: os.write(2, b"checksum error\n") and raw)


def zeros(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("x.npy", "w") as file,
    ):
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (36, 2**20)})
        for _ in range(36):
            file.write(bytes(2**23))


def packed_zeros(path):
    write.write_mat5(path, {"x": np.zeros((36, 2**20))}, do_compression=True)


def wide_sheet(path):
    openpyxl.Workbook().save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            row = b"<sheetData><row>" + b"<c/>" * 20_000 + b"</row>"
            new.writestr(
                name,
                old.read(name).replace(b"<sheetData />", row + b"</sheetData>").replace(b"<sheetData></", row + b"</"),
            )


def streams(count, channels):
    header = f"<i><channel_count>{channels}</channel_count><nominal_srate>1</nominal_srate></i>".encode()
    chunks = [write.xdf_chunk(2, struct.pack("<I", 2 + number) + header) for number in range(count)]
    return lambda path: write.write_xdf(path, eeg_stream(), *chunks)


def many_events(path):
    path.write_bytes(write.write_gdf(path, unit=b"uV").read_bytes() + b"\x03\x64\0\0" + struct.pack("<I", 2**29))


def far_memo(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a/data.pkl", b"\x80\x02]" + pickle.LONG_BINPUT + struct.pack("<I", 2**27) + b".")


@pytest.mark.parametrize(
    ("name", "make", "read", "message"),
    [
        ("a.npz", zeros, open_folder, "when unpacked, which is too many"),
        ("a.npz", zeros, read_state_dict, "when unpacked, which is too many"),
        ("a.npz", zeros, read_archive, "when unpacked, which is too many"),
        ("a.mat", packed_zeros, open_folder, "when unpacked, which is too many"),
        ("a.xlsx", wide_sheet, open_folder, "a row of over 16,384 cells"),
        ("a.xdf", streams(1, 2**16), open_folder, "65,536 channels, and the limits are"),
        ("a.xdf", streams(5000, 8000), open_folder, "16,003 channels, and the limits are"),
        ("a.xdf", streams(5000, 1), open_folder, "257 streams"),
        ("a.gdf", many_events, open_folder, "claims 536,870,912 events"),
        ("a.pt", far_memo, read_state_dict, "something else than weights"),
    ],
)
def test_an_absurd_size_is_refused_without_its_memory(tmp_path, name, make, read, message):
    make(tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(UserError, match=message):
            read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()
