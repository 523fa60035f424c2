import hashlib
from pathlib import Path

import numpy as np
import pytest

from eegjax.data.cache import atomic_path, cache_root, digest


def test_cache_root_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    assert cache_root() == tmp_path
    monkeypatch.delenv("TFDS_DATA_DIR")
    assert cache_root() == Path.home() / "tensorflow_datasets"


def test_digest_hashes_sorted_json():
    expected = hashlib.sha256(b'["x", {"a": 1, "b": [0.5, null]}]').hexdigest()[:16]
    assert digest("x", {"b": (np.float32(0.5), None), "a": np.int64(1)}) == expected
    assert digest("ab", "c") != digest("a", "bc")


def test_digest_refuses_objects_without_a_stable_text():
    with pytest.raises(TypeError, match="JSON"):
        digest(object())


def test_overlapping_writers_each_publish_a_whole_file(tmp_path):
    path = tmp_path / "new" / "signal.npy"
    with atomic_path(path) as first:
        np.save(first, [1])
        assert not path.exists()
        with atomic_path(path) as second:
            np.save(second, [2])
        assert np.load(path) == [2]
    assert np.load(path) == [1]
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "results.json"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
