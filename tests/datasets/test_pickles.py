import os
import pickle
import struct

import numpy as np
import pytest

from datasets_tfds import CorpusError
from datasets_tfds.pickles import load_pickle

RECONSTRUCT = np.zeros(0).__reduce__()[:2]


class Reduced:
    def __init__(self, *recipe):
        self.recipe = recipe

    def __reduce__(self):
        return self.recipe


@pytest.fixture
def load(tmp_path):
    def load(data, **options):
        (tmp_path / "input.dat").write_bytes(data)
        return load_pickle(tmp_path / "input.dat", **options)

    return load


@pytest.mark.parametrize("protocol", range(6))
def test_arrays_and_containers_survive(load, protocol):
    arrays = [np.arange(6.0).reshape(2, 3).T, np.array([True]), np.zeros((0, 2)), np.array(["é"]), np.float32(2)]
    plain = {"set": {1}, "tuple": (None, b"\xff"), np.int64(3): np.dtype("f4")}
    wrapped = np.array({"arrays": arrays, "big": np.array([1, 258], ">i2"), "plain": plain})
    loaded = load(b"head" + pickle.dumps(wrapped, protocol), offset=4)
    assert loaded.shape == ()
    for actual, expected in zip(loaded.item()["arrays"], arrays, strict=True):
        np.testing.assert_array_equal(actual, expected, strict=True)
    assert loaded.item()["big"].tolist() == [1, 258]
    assert loaded.item()["plain"] == plain


def test_numpy_1_paths_are_read(load):
    assert load(pickle.dumps(np.array([1.5]), 2).replace(b"numpy._core", b"numpy.core")).tolist() == [1.5]


def test_other_globals_are_refused_and_not_run(load, tmp_path):
    with pytest.raises(CorpusError, match=r"input\.dat.*\.mkdir"):
        load(pickle.dumps(Reduced(os.mkdir, (str(tmp_path / "made"),))))
    assert not (tmp_path / "made").exists()


def test_absurd_memo_index_costs_nothing(load):
    assert load(b"\x80\x02K\x07r\xff\xff\xff\x7f.") == 7


SHARED_STATE = (1, (1000,), np.dtype("u1"), False, bytes(1000))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\x80\x05\x96" + struct.pack("<Q", 2**40), "ends early"),
        (b"\x80\x04\x8e" + struct.pack("<Q", 2**40), "ends early"),
        (pickle.dumps(Reduced(np.ndarray, ((2**40,), "O"))), "not callable"),
        (pickle.dumps(Reduced(*RECONSTRUCT, (1, (2**40,), np.dtype("O"), False, []))), "claims the size"),
        (pickle.dumps([Reduced(*RECONSTRUCT, SHARED_STATE) for _ in range(50)]), "claims more data"),
        (pickle.dumps(np.zeros(1, "f4,O")), "are not read"),
    ],
    ids=["empty", "bytearray", "bytes", "constructor", "shape", "repeats", "records"],
)
def test_bad_pickle_is_named(load, data, cause):
    with pytest.raises(CorpusError, match=rf"input\.dat.*{cause}"):
        load(data)
