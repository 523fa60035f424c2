import dataclasses
import os
import pickle
import shutil
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
import tensorflow_datasets as tfds

from datasets_tfds import CorpusError, digests, records
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import Shard, SubjectSplit, Trial
from datasets_tfds.notes import Note
from datasets_tfds.seed import Seed
from eegjax.errors import UserError
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate


@pytest.mark.parametrize("file_format", sorted({records.default_file_format(), "parquet"}))
def test_tfds_and_our_readers_return_the_source(seed_folder, file_format):
    builder = Seed(seed_folder, file_format=file_format)
    builder.download_and_prepare()
    builder = pickle.loads(pickle.dumps(builder))
    expected = scipy.io.loadmat(seed_folder / "4_20140621.mat")["ab_eeg10"].astype(np.float32)
    test = builder.as_data_source("test")
    assert (len(test), test[9]["subject"], test[9]["trial"], test[9]["label"]) == (15, b"4", b"10", 2)
    np.testing.assert_array_equal(test[9]["signal"], expected)
    reader = builder.signal_readers()[-6]
    np.testing.assert_array_equal(reader(), expected)
    reader.path.write_bytes(reader.path.read_bytes()[:500])
    with pytest.raises(CorpusError, match=r"damaged.*Delete"):
        reader()


def test_a_corpus_in_one_file_with_ratings_and_baselines(tmp_path):
    alive = []

    class Rated(CorpusBuilder, skip_registration=True):
        VERSION = tfds.core.Version("1.0.0")
        DESCRIPTION = dataclasses.replace(
            Seed.DESCRIPTION, class_names=(), subjects=("a", "b", "c"), fixed_split=SubjectSplit(unassigned=("b",))
        )

        def find_shards(self, source):
            return (Shard(source, subject) for subject in "abc")

        def read_trials(self, shard):
            for trial in range(5):
                if shard.subject == "a":
                    yield Note("skipped", "Empty cells.")
                    continue
                signal = np.full((1, 8), trial, np.float32)
                alive.append(weakref.ref(signal))
                assert sum(reference() is not None for reference in alive) <= 2
                yield Trial(trial=str(trial), signal=signal, sfreq=4, ch_names=("Cz",), valence=4.51, start=3)

    (tmp_path / "all.bin").write_text("everyone")
    builder = Rated(tmp_path / "all.bin")
    builder.download_and_prepare()
    metadata = Rated(tmp_path / "all.bin").info.metadata
    assert {name: split.num_examples for name, split in builder.info.splits.items()} == {"train": 5, "unassigned": 5}
    assert {(row["subject"], row["split"]) for row in metadata["trials"]} == {("b", ""), ("c", "train")}
    assert {(row["valence"], row["label"], row["start"], row["stop"]) for row in metadata["trials"]} == {
        (4.51, -1, 3, 8)
    }
    assert [(note["kind"], note["count"]) for note in metadata["notes"]] == [("missing", 1), ("skipped", 5)]
    assert [read()[0, 0] for read in builder.signal_readers()] == [0, 1, 2, 3, 4] * 2


def test_readers_survive_pickling_and_threads(seed_folder):
    readers = open_corpus("seed", seed_folder).readers
    with ThreadPoolExecutor(4) as pool:
        signals = list(pool.map(lambda read: read(), pickle.loads(pickle.dumps(readers))))
    for signal, read in zip(signals, readers, strict=True):
        np.testing.assert_array_equal(signal, read())


def test_warm_open_reads_no_signal(seed_folder, cache, monkeypatch):
    monkeypatch.setattr(digests, "SETTLING_SECONDS", 0)
    calls = []
    cold = open_corpus("seed", seed_folder, progress=lambda *call: calls.append(call))
    assert calls == [(done, 5) for done in range(6)]
    monkeypatch.setattr(digests, "content_digest", lambda path: pytest.fail(f"{path} was read again"))
    for shard in cache.glob("seed/*/*/seed-*"):
        shard.unlink()
    warm = open_corpus("seed", seed_folder, progress=lambda *call: pytest.fail("It was built again"))
    assert warm.table.equals(cold.table)
    assert warm.notes == cold.notes
    with pytest.raises(UserError, match="missing or damaged"):
        warm.readers[0]()


def test_changed_file_with_the_same_size_and_mtime_is_noticed(seed_folder, write_session, monkeypatch):
    monkeypatch.setattr(digests, "SETTLING_SECONDS", 0)
    path = seed_folder / "2_20131231.mat"
    write_session(path, compressed=False, ab_eeg1=np.full((62, 9), 1.5))
    before, status = open_corpus("seed", seed_folder), path.stat()
    write_session(path, compressed=False, ab_eeg1=np.full((62, 9), 2.5))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size
    after = open_corpus("seed", seed_folder)
    assert (before.readers[0]()[0, 0], after.readers[0]()[0, 0]) == (1.5, 2.5)
    assert before.table["key"][0] != after.table["key"][0]


def test_key_follows_content_names_options_version_and_marker(seed_folder, tmp_path, monkeypatch):
    keys = [Seed(seed_folder).key]
    assert Seed(shutil.copytree(seed_folder, tmp_path / "copy")).key == keys[0]
    monkeypatch.setattr(Seed, "keyed_options", lambda builder: builder.options)
    monkeypatch.setitem(Seed.DESCRIPTION.options, "task", ("emotion", "identity"))
    keys += [Seed(seed_folder).key, Seed(seed_folder, options={"task": "identity"}).key]
    (seed_folder / "2_20131231.mat").rename(seed_folder / "2_20151231.mat")
    keys.append(Seed(seed_folder).key)
    (seed_folder / "SIMULATED.json").write_text("{}")
    keys.append(Seed(seed_folder).key)
    monkeypatch.setattr(Seed, "VERSION", tfds.core.Version("99.0.0"))
    keys.append(Seed(seed_folder).key)
    assert len(set(keys)) == 6


def test_file_that_changes_during_a_build_is_not_cached(seed_folder, cache, write_session):
    builder = Seed(seed_folder)
    write_session(seed_folder / "4_20140621.mat", ab_eeg1=np.ones((62, 9)))
    with pytest.raises(CorpusError, match="changed while"):
        builder.download_and_prepare()
    assert not list(cache.glob("seed/*"))


def test_simultaneous_builds_do_the_work_once(seed_folder):
    builders, calls = [Seed(seed_folder), Seed(seed_folder)], []
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda builder: builder.download_and_prepare(progress=lambda *c: calls.append(c)), builders))
    assert calls.count((5, 5)) == 1
    assert [len(builder.signal_readers()) for builder in builders] == [75, 75]


def test_missing_data_say_where_to_get_them_and_where_to_put_them(seed_folder, cache, tmp_path):
    default = cache / "downloads" / "manual" / "SEED"
    (tmp_path / "empty").mkdir()
    for source in ("", None, tmp_path / "absent", tmp_path / "empty", seed_folder / "label.mat"):
        with pytest.raises(UserError, match=r"bcmi\.sjtu\.edu\.cn") as error:
            open_corpus("seed", source)
        assert str(default) in str(error.value)
    shutil.copytree(seed_folder.parents[1], default)
    assert len(open_corpus("seed", "")) == 75


def test_unknown_corpus_lists_the_choices():
    with pytest.raises(UserError, match="Did you mean 'seed'"):
        open_corpus("SEED", None)


SELF_CONTAINED_BUILD = """
import logging, sys

def refuse_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        print(event)
        raise RuntimeError(event)

sys.addaudithook(refuse_network)
import datasets_tfds
assert "tensorflow_datasets" not in sys.modules
from tensorflow_datasets.core.utils import gcs_utils
assert gcs_utils._is_gcs_disabled
logging.basicConfig(level=logging.INFO)
for name, source in zip(("seed", "eegmat"), sys.argv[1:]):
    builder = datasets_tfds.builder_class(name)(source)
    builder.download_and_prepare()
    builder.signal_readers()[0]()
assert not {"tensorflow", "jax", "eegjax"} & set(sys.modules)
"""


def test_builders_are_silent_offline_and_free_of_tensorflow_and_jax(seed_folder, tmp_path):
    eegmat = simulate("eegmat", tmp_path / "eegmat", subjects=1, trial_seconds=1)
    command = [sys.executable, "-c", SELF_CONTAINED_BUILD, seed_folder, eegmat]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
