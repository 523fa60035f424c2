"""Reads randomly damaged files, and prints what became of each. A crash ends it, so it runs in a process of its own.

python -m tests.readers.mutations FOLDER COUNT [KIND ...]
"""

import io
import resource
import sys
import warnings
import zipfile
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse

from datasets_tfds import CorpusError
from datasets_tfds.matlab import read_variable
from eegjax.errors import UserError
from eegjax.models.torch_files import read_state_dict
from eegjax.readers import open_folder
from eegjax.trained.storage import is_archive, read_archive, write_archive
from tests.readers import format_fixtures as write
from tests.readers.format_fixtures import NAMES, SIGNAL
from tests.readers.test_formats import eeg_stream, structs, write_eeglab

WEIGHTS = Path(__file__).parents[1] / "models" / "published"
SHORT = SIGNAL[:, :64].astype("i2")
EVENTS = {"x": SHORT, "fs": 100, "clab": NAMES, "mrk": {"pos": np.array([9, 30]), "y": np.array([1, 2])}}
OTHERS = {"sparse": scipy.sparse.eye(3, format="csc"), "complex": np.array([1j, 2]), "cells": [[1.0], "text", {"a": 1}]}
TRIALS = {"data": {"trial": [SHORT, SHORT], "label": NAMES, "fsample": 100, "trialinfo": np.array([1, 2])}}
MARKERS = write.xdf_stream(2, "cues", "Markers", 0, [1001.0, 1003.5], ["left", "right"])
EXTREMES = [b"\0", b"\xff", b"\x7f", b"\x80", b"\x0e", b"\xff\xff\xff\x7f", b"\0\0\0\x20", bytes(4), b"\xff" * 8]


def recording(path):
    for read in open_folder(path).readers:
        read()


def corpus(path):
    for name in (*EVENTS, *OTHERS):
        read_variable(path, name)


def model(path):
    is_archive(path)
    read_archive(path)


def write_model(path):
    write_archive(path, {}, [{"model": "a", "options": {}, "weight": 1, "learned": {"w": SHORT}}])
    return path


def write_arrays(path):
    np.savez(path, X=np.stack([SHORT, SHORT]), y=["a", "b"], fs=100)
    return path


def as_is(content, generator):
    """Changes a few bytes, mostly near either end, where the headers and the tables of events are."""
    content = bytearray(content)
    for _ in range(generator.integers(1, 4)):
        near = min(len(content), 1100)
        place = generator.choice(
            [generator.integers(near), -1 - generator.integers(min(near, 60)), generator.integers(len(content))],
            p=[0.45, 0.1, 0.45],
        )
        place %= len(content)
        junk = EXTREMES[generator.integers(len(EXTREMES))] if generator.random() < 0.6 else generator.bytes(1)
        content[place : place + len(junk)] = junk
    return content[: generator.integers(1, len(content))] if generator.random() < 0.05 else content


def packed_mat(content, generator):
    """Damages the one variable before it is compressed, since a checksum would catch any damage after."""
    packed = zlib.compress(as_is(content[128:], generator))
    return content[:128] + np.array([15, len(packed)], "<u4").tobytes() + packed


def zipped(content, generator):
    """Damages the archive, or one member before it is packed: the pickle, if there is one."""
    if generator.random() < 0.3:
        return as_is(content, generator)
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        chosen = generator.choice([name for name in old.namelist() if name.endswith((".pkl", ".npy"))])
        for name in old.namelist():
            new.writestr(name, as_is(old.read(name), generator) if name == chosen else old.read(name))
    return result.getvalue()


KINDS = {
    "MAT v5": ("a.mat", lambda path: write.write_mat5(path, EVENTS | OTHERS), as_is, recording),
    "MAT v5, compressed": ("a.mat", lambda path: write.write_mat5(path, TRIALS), packed_mat, recording),
    "MAT v7.3": ("a.mat", lambda path: write.write_mat73(path, TRIALS), as_is, recording),
    "MAT of a corpus": ("a.mat", lambda path: write.write_mat5(path, EVENTS | OTHERS), as_is, corpus),
    "EEGLAB": (
        "a.set",
        lambda path: write_eeglab(path, data=SHORT, pnts=64, event=structs(type=["a"], latency=[9])),
        as_is,
        recording,
    ),
    "XDF": ("a.xdf", lambda path: write.write_xdf(path, MARKERS, eeg_stream()), as_is, recording),
    "GDF": (
        "a.gdf",
        lambda path: write.write_gdf(path, unit=b"uV", events=[(9, 769, 200), (300, 1023, 0)]),
        as_is,
        recording,
    ),
    "Neuroscan": ("a.cnt", lambda path: write.write_neuroscan(path, SHORT, events=[(9, 1)]), as_is, recording),
    "NumPy": ("a.npz", write_arrays, zipped, recording),
    "PyTorch's weights": ("a.pt", lambda path: WEIGHTS / "checkpoint.pt", zipped, read_state_dict),
    "NumPy's weights": ("a.npz", write_arrays, zipped, read_state_dict),
    "saved model": ("a.npz", write_model, zipped, model),
}


def main(folder, count, *kinds):
    warnings.simplefilter("ignore")
    if sys.platform == "linux":  # A size that is believed then fails at once.
        resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
    for kind in kinds or KINDS:
        name, make, damage, read = KINDS[kind]
        intact = make(path := Path(folder, name)).read_bytes()
        for seed in range(-1, int(count)):
            path.write_bytes(intact if seed < 0 else damage(intact, np.random.default_rng(seed)))
            print(kind, seed, end="\t", sep="\t", flush=True)
            try:
                read(path)
                print("read")
            except (UserError, CorpusError) as error:
                print("out of memory" if isinstance(error.__cause__, MemoryError) else "refused")


if __name__ == "__main__":
    main(*sys.argv[1:])
