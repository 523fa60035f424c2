"""The builders as TFDS's own functions reach them. `seed_folder` has subjects 2 (thrice), 10 and the tested 4."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tensorflow_datasets as tfds

from datasets_tfds import BUILDERS, CorpusError, records
from datasets_tfds.amigos import Amigos
from datasets_tfds.seed import Seed
from eegjax.cli import main

FORMATS = sorted({records.default_file_format(), "parquet"})
PEOPLE = [(b"2", b"1"), (b"2", b"2"), (b"2", b"3"), (b"10", b"1")]
TRAIN = [(*session, str(clip).encode()) for session in PEOPLE for clip in range(1, 16)]
DownloadConfig = tfds.download.DownloadConfig


def ids(trials):
    return [(trial["subject"], trial["session"], trial["trial"]) for trial in trials]


@pytest.fixture
def manual(seed_folder, cache):
    return shutil.copytree(seed_folder, cache / "downloads/manual/SEED")


@pytest.mark.parametrize(
    "imports",
    [
        "import datasets_tfds; assert 'tensorflow_datasets' not in sys.modules; import tensorflow_datasets as tfds",
        "import tensorflow_datasets as tfds; tfds.core.DatasetBuilder; import datasets_tfds",
    ],
    ids=["ours first", "theirs first"],
)
def test_importing_the_package_is_enough(imports, manual):
    code = f"import sys; {imports}; print(len(tfds.data_source('seed', split='train')))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "60\n"


@pytest.mark.parametrize("name", BUILDERS)
def test_info_needs_no_files_and_building_says_where_they_belong(name, cache):
    builder = pickle.loads(pickle.dumps(tfds.builder(name)))
    assert (builder.info.name, builder.info.features["signal"].shape) == (name, (None, None))
    assert not builder.is_prepared()
    for call in (builder.download_and_prepare, builder.as_data_source):
        with pytest.raises(CorpusError, match=r"was not found.*Unpack it into .*downloads.manual"):
            call()
    assert not (cache / name).exists()


def test_versions_and_configs(manual, cache):
    for name in ("seed:1.0.0", "seed:1.*.*", "seed/default", "seed/default:1.0.0"):
        assert ids(tfds.data_source(name, split="train[:2]", data_dir=cache)) == TRAIN[:2]
    (built,) = cache.glob("seed/*")
    assert Seed(config=built.name, version="1.0.0").is_prepared()
    assert tfds.builder("eremus/raw_identity").options == {"variant": "raw", "task": "identity"}
    assert tfds.builder("amigos", config="short").options == {"variant": "short"}
    with pytest.raises(AssertionError, match=r"only: 1\.0\.0"):
        tfds.builder("seed:2.0.0")
    shutil.rmtree(manual)
    assert ids(tfds.data_source(f"seed/{built.name}", split="train", data_dir=cache)) == TRAIN


@pytest.mark.parametrize("depth", [0, 2, 3])
def test_manual_dir_is_the_corpus_or_holds_it(seed_folder, depth, tmp_path):
    shutil.copytree(seed_folder, tmp_path / "other/Preprocessed_EEG")
    config = DownloadConfig(manual_dir=[seed_folder, *seed_folder.parents][depth])
    assert (
        ids(tfds.data_source("seed", split="train", download_and_prepare_kwargs={"download_config": config})) == TRAIN
    )


def test_download_dir_holds_the_manual_dir(seed_folder, tmp_path):
    shutil.copytree(seed_folder, tmp_path / "elsewhere/manual/SEED")
    builder = Seed()
    builder.download_and_prepare(download_dir=tmp_path / "elsewhere")
    assert builder.info.splits["train"].num_examples == 60


@pytest.mark.parametrize("file_format", FORMATS)
def test_a_limited_build_never_stands_for_the_whole(seed_folder, file_format, monkeypatch):
    monkeypatch.setattr("datasets_tfds.builder.PARALLEL_BYTES", 0)
    builder = Seed(seed_folder, file_format=file_format)
    builder.download_and_prepare(download_config=DownloadConfig(max_examples_per_split=17))
    sources = pickle.loads(pickle.dumps(builder)).as_data_source()
    assert (ids(sources["train"]), len(sources["test"]), len(builder.info.metadata["trials"])) == (TRAIN[:17], 15, 32)
    assert not Seed(seed_folder, file_format=file_format).is_prepared()


@pytest.mark.parametrize("file_format", FORMATS)
def test_slices(seed_folder, file_format):
    kwargs = {"source": seed_folder, "file_format": file_format}
    splits = ["train[:80%]", "train[80%:]", "train[14:16]+train[-1:]", "train[1shard]"]
    sources = tfds.data_source("seed", split=splits, builder_kwargs=kwargs)
    assert [ids(source) for source in sources] == [TRAIN[:48], TRAIN[48:], TRAIN[14:16] + TRAIN[59:], TRAIN[15:30]]
    assert ids(sources[1].__getitems__([2, 0])) == [TRAIN[50], TRAIN[48]]
    expected = scipy.io.loadmat(seed_folder / "10_20131130.mat")["ab_eeg4"].astype(np.float32)
    np.testing.assert_array_equal(sources[1][0]["signal"], expected)


def test_without_array_record_a_data_source_is_parquet(manual, cache, monkeypatch):
    monkeypatch.setattr(records, "default_file_format", lambda: "parquet")
    assert ids(tfds.data_source("seed", split="train[80%:]")) == TRAIN[48:]
    assert len(list(cache.glob("seed/*/*/*.parquet-*"))) == 5
    with pytest.raises(CorpusError, match=r"Set file_format to parquet\."):
        Seed(file_format="array_record")


def test_a_format_given_late_is_the_one_written(seed_folder):
    builder = Seed(seed_folder)
    builder.download_and_prepare(file_format=tfds.core.FileFormat.PARQUET)
    assert [path.read_bytes()[:4] for path in Path(builder.data_dir).glob("seed-*")] == [b"PAR1"] * 5
    assert Seed(seed_folder, file_format="parquet").is_prepared()
    assert ids(builder.as_data_source("train")) == TRAIN


def test_a_rebuild_replaces_the_files(seed_folder):
    Seed(seed_folder).download_and_prepare()
    builder = Seed(seed_folder)
    builder.signal_readers()[0].path.write_bytes(b"")
    builder.download_and_prepare(download_config=DownloadConfig(download_mode=tfds.GenerateMode.FORCE_REDOWNLOAD))
    assert (ids(builder.as_data_source("train")), len(builder.info.metadata["trials"])) == (TRAIN, 75)


def prepare(builder, **config):
    builder.download_and_prepare(download_config=DownloadConfig(**config))
    return builder


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda source: Seed(source, file_format="tfrecord"), "cannot be stored as 'tfrecord'"),
        (lambda source: Seed(source).download_and_prepare(file_format="tfrecord"), "cannot be stored as 'tfrecord'"),
        (lambda source: tfds.builder("amigos/long"), "no config 'long'. Choose one of: all, short."),
        (lambda source: Amigos(config="short", options={"variant": "all"}), "contradicts"),
        (lambda source: Seed(source, data_dir="scheme://folder"), "local folder"),
        (lambda source: prepare(Seed(source), num_shards=2), "num_shards cannot be set"),
        (lambda source: prepare(Seed(source), max_examples_per_split=0), "at least 1"),
        (lambda source: prepare(Seed(source), manual_dir=source.with_name("other")), "Give only one"),
        (lambda source: Seed(source).as_data_source(), "not built yet"),
        (lambda source: prepare(Seed(source)).as_data_source(file_format="tfrecord"), "cannot be stored"),
        (lambda source: prepare(Seed(source)).as_data_source(decoders=tfds.decode.PartialDecoding({"label"})), "whole"),
        (lambda source: tfds.load("seed", builder_kwargs={"source": source}), r'Use tfds.data_source\("seed"'),
    ],
)
def test_what_cannot_work_is_refused(seed_folder, call, message):
    with pytest.raises((CorpusError, NotImplementedError), match=message):
        call(seed_folder)


def test_a_refused_manual_dir_leaves_the_builder_as_it_was(manual, tmp_path):
    builder = Seed()
    with pytest.raises(CorpusError, match="absent does not exist"):
        prepare(builder, manual_dir=tmp_path / "absent")
    assert builder.source == manual
    assert ids(prepare(builder).as_data_source("train")) == TRAIN


@pytest.mark.skipif(len(FORMATS) == 1, reason="Needs ArrayRecord.")
def test_a_build_whose_files_are_named_for_another_format_is_replaced(seed_folder, capsys):
    """It is what release 0.1.0 made of `download_and_prepare(file_format="parquet")`."""
    built = Path(prepare(Seed(seed_folder)).data_dir)
    for path in built.glob("seed-*"):
        path.rename(built / path.name.replace("array_record", "parquet"))
    info = built / "dataset_info.json"
    info.write_text(json.dumps(json.loads(info.read_text()) | {"fileFormat": "parquet"}))
    assert main(["inspect", "seed", "--source", str(seed_folder)]) == 0
    assert "3 subjects, 75 trials" in capsys.readouterr().out
    assert not list(built.glob("*parquet*"))


@pytest.mark.parametrize(
    ("builder", "file", "key"),
    [
        (Seed, "Preprocessed_EEG/1_20131027.mat", "dcb1938fb7b77910da90564f"),
        (Amigos, "Data_Preprocessed_P01.mat", "57c5bc87870278024f8746c7"),
    ],
)
def test_keys_are_those_of_the_first_release(builder, file, key, tmp_path):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_bytes(b"Only its digest counts.")
    assert builder(tmp_path, file_format="parquet").key == key


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such look-up.")
def test_a_user_id_without_a_name_can_build(seed_folder, monkeypatch):
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    builder = prepare(Seed(seed_folder))
    assert builder.info.dataset_size == sum(path.stat().st_size for path in Path(builder.data_dir).glob("seed-*"))
