"""The base class of every corpus's TFDS builder."""

import abc
import contextlib
import dataclasses
import functools
import hashlib
import importlib.util
import itertools
import json
import logging
import os
import pickle
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils.lazy_imports_utils import tree

from datasets_tfds import records, tfds_arguments
from datasets_tfds.builds import build_lock, discard_if_unreadable
from datasets_tfds.contents import Contents
from datasets_tfds.corpus import UNREACHABLE, Description, Shard, Trial
from datasets_tfds.digests import remembered_digest
from datasets_tfds.failures import CorpusError
from datasets_tfds.notes import Note
from datasets_tfds.parquet_source import ParquetSource
from datasets_tfds.source_files import is_simulated
from datasets_tfds.workers import Progress, in_threads, worker_processes

# Raise this when a change to the shared code alters what is stored. A corpus's own reader has its `VERSION`.
STORAGE_VERSION = 2

# The TFDS split of trials that are on no side of the fixed split.
UNASSIGNED = "unassigned"

# The placeholder for the cache key while a corpus's files have not been found.
NOT_FOUND = "not_found"

# Starting further processes takes seconds, which a smaller download would not win back.
PARALLEL_BYTES = 200e6


class CorpusBuilder(tfds.core.ShardBasedBuilder):
    """Builds a corpus into `data_dir/name/key/version`, where the key is a digest of everything that went in.

    A corpus sets `VERSION` and `DESCRIPTION`, and implements `find_shards` and `read_trials`. The TFDS splits are the
    sides of its fixed split. `info.metadata` holds `trials`, `ch_names`, `class_names`, `notes` and `simulated`.

    Args:
        source: The download, or a folder or file in it; by default the corpus's folder under TFDS's manual directory.
            Only the default may be absent, since `download_and_prepare` can be given another manual directory.
        options: Settings of the corpus's reader, from those in `DESCRIPTION.options`.
        config: The same by name, as in `amigos/short`: the values of all options, joined by underscores.
        max_examples_per_split: Keeps only the first trials of each split, under a key of their own.
        body: Whether to store the channels of `DESCRIPTION.body`, at their rate, in place of the EEG. It is a build of
            its own, with the same ids.
    """

    DESCRIPTION: ClassVar[Description]

    def __init__(
        self,
        source: str | Path | None = None,
        *,
        data_dir: str | Path | None = None,
        options: Mapping[str, Any] | None = None,
        file_format: str | tfds.core.FileFormat | None = None,
        config: str | tfds.core.BuilderConfig | None = None,
        version: str | tfds.core.Version | None = None,
        max_examples_per_split: int | None = None,
        body: bool = False,
    ) -> None:
        if body and not self.DESCRIPTION.body:
            raise CorpusError(f"No signal of the body is read from {self.DESCRIPTION.title}. Use it without.")
        self.body = body
        if max_examples_per_split is not None and max_examples_per_split < 1:
            raise CorpusError(f"max_examples_per_split is {max_examples_per_split}. Give at least 1, or None for all.")
        config_name = config.name if isinstance(config, tfds.core.BuilderConfig) else config
        self._root = tfds_arguments.local_root(data_dir)
        self.default_source = self.DESCRIPTION.default_source(self._root)
        self.source = Path(source).expanduser().absolute() if source else self.default_source
        self.options = tfds_arguments.complete_options(self.DESCRIPTION, options or {}, config_name)
        self._format, self._limit = tfds_arguments.format_name(file_format), max_examples_per_split
        self._source_is_given = bool(source)
        self._progress: Progress | None = None
        self._find_files()
        if config_name not in (None, self.key, *(names := tfds_arguments.named_configs(self.DESCRIPTION))):
            raise CorpusError(f"{self.name} has no config {config_name!r}. Choose one of: {', '.join(names)}.")
        discard_if_unreadable(self._root / self.name / self.key / str(self.VERSION), file_format=self._format)
        self.__dict__.pop("info", None)
        with _quiet_tfds():
            keyed = tfds.core.BuilderConfig(name=self.key)
            super().__init__(data_dir=self._root, config=keyed, version=version, file_format=self._format)
        # TFDS unpickles a builder by calling its constructor with these.
        self._original_state: dict[str, Any] = {
            "source": self.source if source else None,
            "data_dir": self._root,
            "options": self.options,
            "file_format": self._format,
            "max_examples_per_split": self._limit,
            "body": body,
        }

    @functools.cached_property
    def info(self) -> tfds.core.DatasetInfo:
        """The dataset's info. TFDS's property caches its first value for good, but this must be reset with the key."""
        return self._info()

    def stored_channels(self, eeg: tuple[str, ...]) -> tuple[str, ...]:
        """Returns the names of the channels that this build stores."""
        return tuple(channel.name for channel in self.DESCRIPTION.body) if self.body else eeg

    @abc.abstractmethod
    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        """Yields the shards found under `source`, and notes on what is absent. Runs on every open: read no signal."""

    @abc.abstractmethod
    def read_trials(self, shard: Shard) -> Iterator[Trial | Note]:
        """Yields a shard's trials, and notes on what was skipped or repaired. It may run in another process."""

    def review(self, trials: Sequence[Mapping[str, Any]]) -> Iterator[Note]:
        """Yields notes on the corpus as a whole, from the rows of its trial table."""
        yield from ()

    def keyed_options(self) -> dict[str, Any]:
        """Returns the options that are part of the cache key."""
        return self.options

    def download_and_prepare(
        self,
        *,
        progress: Progress | None = None,
        download_dir: str | Path | None = None,
        download_config: tfds.download.DownloadConfig | None = None,
        file_format: str | tfds.core.FileFormat | None = None,
        **kwargs: Any,
    ) -> None:
        """Builds the corpus unless it is cached, calling `progress(shards done, shards in all)` on the way.

        A manual directory, a format or a limit on the examples leads to another key, and so to another `data_dir`.
        """
        config = download_config or tfds.download.DownloadConfig()
        self._apply(config, download_dir=download_dir, file_format=file_format)
        if self._problem:
            raise self._problem
        built = Path(self.data_dir)
        with _quiet_tfds():
            if config.download_mode.overwrite_dataset or not built.exists():
                self._progress = progress
                with self._exclusive_build(built):
                    offline = dataclasses.replace(config, try_download_gcs=False)
                    super().download_and_prepare(download_dir=download_dir, download_config=offline, **kwargs)
            if not self.info.splits:  # Another process built it after this builder was made.
                self.info.read_from_directory(self.data_dir)

    def as_data_source(self, split: Any = None, *, decoders: Any = None, file_format: Any = None, **kwargs: Any) -> Any:
        """Returns the trials of a split or slice as a sequence of dicts, or a sequence for each of several."""
        if not self.info.splits:
            raise self._problem or CorpusError(f"{self.name} is not built yet. Call download_and_prepare first.")
        if isinstance(decoders, tfds.decode.PartialDecoding):
            raise CorpusError('A data source decodes whole trials. info.metadata["trials"] has all but their signals.')
        if file_format and tfds_arguments.format_name(file_format) != self._format:
            raise CorpusError(f"This build is stored as {self._format}. Give the builder the file_format instead.")
        if self._format != "parquet":
            return super().as_data_source(split, decoders=decoders, **kwargs)
        splits = {name: name for name in self.info.splits} if split is None else split
        return tree.map_structure(lambda selection: ParquetSource(self.info, selection, decoders, **kwargs), splits)

    def as_dataset(self, *args: Any, **kwargs: Any) -> Any:
        """Returns a `tf.data.Dataset`, or says what to use instead if TensorFlow is absent or lacks the format."""
        if self._format != "parquet" or not importlib.util.find_spec("tensorflow"):
            raise NotImplementedError(
                "tfds.load and as_dataset need TensorFlow, and cannot read ArrayRecord. "
                f'Use tfds.data_source("{self.name}", split=...) or as_data_source.'
            )
        return super().as_dataset(*args, **kwargs)

    def signal_readers(self) -> list[records.StoredSignal]:
        """Returns a reader for each row of `info.metadata["trials"]`."""
        paths = {name: split.filepaths for name, split in self.info.splits.items()}
        return [
            records.StoredSignal(Path(paths[row["split"] or UNASSIGNED][row["shard"]]), row["record"], self._format)
            for row in self.info.metadata["trials"]
        ]

    def _apply(self, config: tfds.download.DownloadConfig, *, download_dir: Any, file_format: Any) -> None:
        """Initialises the builder again if `download_and_prepare` was given another source, format or limit."""
        tfds_arguments.refuse_sharding_options(config)
        state, given = dict(self._original_state), self._source_is_given
        if (
            given
            and config.manual_dir
            and not self.source.is_relative_to(Path(config.manual_dir).expanduser().absolute())
        ):
            raise CorpusError(f"The source {self.source} is not in the manual_dir {config.manual_dir}. Give only one.")
        if not given and (manual_dir := config.manual_dir or (download_dir and Path(download_dir, "manual"))):
            state["source"] = tfds_arguments.manual_source(self.DESCRIPTION, manual_dir)
        if file_format:
            state["file_format"] = tfds_arguments.format_name(file_format)
        if config.max_examples_per_split is not None:
            state["max_examples_per_split"] = config.max_examples_per_split
        # Absent files may have been put in place since, and a rebuild must not start from the old build's metadata.
        if state != self._original_state or self._problem or config.download_mode.overwrite_dataset:
            before = dict(self.__dict__)
            try:
                self.__setstate__({"_original_state": state})
            except CorpusError:
                self.__dict__.update(before)
                raise
            self._source_is_given = given

    def _find_files(self) -> None:
        self._problem: CorpusError | None = None
        try:
            self._shards, self._search_notes = self._search()
            self._files = sorted({path for shard in self._shards for path in shard.files})
            self._simulated = is_simulated(self._files)
            self.key = self._compute_key()
        except CorpusError as error:
            if self._source_is_given:
                raise
            self._problem, self.key = error, NOT_FOUND

    def _search(self) -> tuple[list[Shard], list[Note]]:
        description = self.DESCRIPTION
        found = list(self.find_shards(self.source)) if self.source.exists() else []
        shards = [
            dataclasses.replace(item, split=description.fixed_split.side(item.subject)) if item.split is None else item
            for item in found
            if isinstance(item, Shard)
        ]
        if shards:
            return shards, [item for item in found if isinstance(item, Note)]
        if self.source.is_dir():
            problem = "holds none of its files"
        else:
            problem = "is a file, not a folder" if self.source.exists() else "does not exist"
        raise CorpusError(
            f"{description.title} was not found: {self.source} {problem}. {description.how_to_obtain} "
            f"{(UNREACHABLE + ' ') * description.reported_unreachable}"
            f"Unpack it into {self.default_source}, or give its folder as the source."
        )

    def _compute_key(self) -> str:
        digest = functools.partial(remembered_digest, memo_dir=self._root / "digests")
        digests = dict(zip(self._files, in_threads(digest, self._files), strict=True))
        # File names count because ids derive from them. Folders do not, so that a copy keeps its key.
        shards = [
            [shard.subject, shard.session, shard.split, [(path.name, digests[path]) for path in shard.files]]
            for shard in self._shards
        ]
        notes = [dataclasses.astuple(note) for note in self._search_notes]
        reader = [self.name, str(self.VERSION), STORAGE_VERSION, self._format, self.keyed_options()]
        reader += [self._limit] if self._limit else []
        reader += [self.DESCRIPTION.body] if self.body else []
        corpus = [self.DESCRIPTION.class_names, self.DESCRIPTION.subjects, self._simulated, shards, notes]
        return hashlib.sha256(json.dumps([reader, corpus], sort_keys=True).encode()).hexdigest()[:24]

    @contextlib.contextmanager
    def _exclusive_build(self, built: Path) -> Iterator[None]:
        with build_lock(self._root, self.name, self.key):
            try:
                yield
            finally:
                # TFDS renames a finished build into place. Anything beside it is left from a failed or killed one.
                for leftover in set(built.parent.glob("*")) - {built}:
                    shutil.rmtree(leftover, ignore_errors=True)
                with contextlib.suppress(OSError):
                    built.parent.rmdir()

    def _info(self) -> tfds.core.DatasetInfo:
        return tfds.core.DatasetInfo(
            builder=self,
            description=self.DESCRIPTION.title,
            homepage=self.DESCRIPTION.homepage,
            citation=self.DESCRIPTION.citation,
            features=records.trial_features(),
            metadata=tfds.core.MetadataDict(),
            disable_shuffling=True,
        )

    def _download_and_prepare(self, dl_manager: Any, download_config: Any = None) -> None:
        """Writes the shards on all cores, which TFDS's own method can only do through Apache Beam."""
        contents, report = Contents(self.DESCRIPTION, self._search_notes), self._progress or (lambda done, total: None)
        report(0, len(self._shards))
        splits = self._shards_per_split()
        templates = {name: self._get_filename_template(split_name=name) for name in splits}
        paths = {name: templates[name].sharded_filepaths(len(shards)) for name, shards in splits.items()}
        places = [(name, index) for name, shards in splits.items() for index in range(len(shards))]
        lengths: dict[str, list[int]] = {name: [] for name in splits}
        # How many more examples each shard may write. A generator, because that depends on the shards before it.
        room = (self._limit and self._limit - sum(lengths[name]) for name, _ in places)
        with self._writer() as write_all:
            written = write_all(
                [splits[name][index] for name, index in places], [paths[name][index] for name, index in places], room
            )
            for done, ((name, index), part) in enumerate(zip(places, written, strict=True), start=1):
                contents.extend(part, shard_index=index)
                lengths[name].append(len(part))
                report(done, len(places))
        # The `stat` of TFDS's paths looks up the owner's name, and fails for an id that has none, as in a container.
        sizes = {name: sum(Path(path).stat().st_size for path in paths[name]) for name in splits}
        self.info.set_splits(
            tfds.core.SplitDict(
                tfds.core.SplitInfo(name, lengths[name], sizes[name], templates[name]) for name in splits
            )
        )
        if self._compute_key() != self.key:
            raise CorpusError(f"Files in {self.source} changed while they were read. Run again once they are complete.")
        metadata = contents.to_metadata()
        metadata["notes"] += map(dataclasses.asdict, self.review(metadata["trials"]))
        self.info.metadata.update(metadata, simulated=self._simulated)

    @contextlib.contextmanager
    def _writer(self) -> Iterator[Callable[..., Iterator[Contents]]]:
        """Yields a function that writes shards to their paths, and gives their contents in order."""
        if (
            self._limit
            or len({shard.path for shard in self._shards}) == 1
            or sum(path.stat().st_size for path in self._files) < PARALLEL_BYTES
        ):
            yield functools.partial(map, self._write_shard)
            return
        with worker_processes() as pool:
            yield functools.partial(pool.map, functools.partial(_write_in_worker, pickle.dumps(self)))

    def _shards_per_split(self) -> dict[str, list[Shard]]:
        splits: dict[str, list[Shard]] = {}
        for shard in self._shards:
            splits.setdefault(shard.split or UNASSIGNED, []).append(shard)
        return splits

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Iterator[Any]]]]:
        return {
            name: [functools.partial(self._examples, shard, Contents(self.DESCRIPTION, ())) for shard in shards]
            for name, shards in self._shards_per_split().items()
        }

    def _examples(self, shard: Shard, contents: Contents) -> Iterator[tuple[int, dict[str, Any]]]:
        for item in self.read_trials(shard):
            if isinstance(item, Note):
                contents.notes.append(item)
            elif example := contents.admit(item, shard, gaps=self.body or self.DESCRIPTION.features):
                yield len(contents) - 1, example

    def _write_shard(self, shard: Shard, path: os.PathLike[str], room: int | None) -> Contents:
        contents, features = Contents(self.DESCRIPTION, ()), records.trial_features()
        examples = itertools.islice(self._examples(shard, contents), room)
        serialized = ((key, features.serialize_example(example)) for key, example in examples)
        records.write_records(path, serialized, file_format=self._format)
        return contents

    def _log_download_bytes(self) -> None:
        """Replaces a banner that TFDS prints."""

    def _log_download_done(self) -> None:
        """Replaces a banner that TFDS prints."""


def _write_in_worker(pickled_builder: bytes, shard: Shard, path: os.PathLike[str], room: int | None) -> Contents:
    return _unpickle_once(pickled_builder)._write_shard(shard, path, room)


_unpickle_once = functools.cache(pickle.loads)  # Making a builder searches the whole download.


@contextlib.contextmanager
def _quiet_tfds() -> Iterator[None]:
    def is_not_from_tfds(record: logging.LogRecord) -> bool:
        return "tensorflow_datasets" not in record.pathname

    logger = logging.getLogger("absl")
    logger.addFilter(is_not_from_tfds)
    try:
        yield
    finally:
        logger.removeFilter(is_not_from_tfds)
