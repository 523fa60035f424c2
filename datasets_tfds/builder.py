"""The TFDS builder that every corpus shares."""

import abc
import contextlib
import dataclasses
import functools
import hashlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import filelock
import tensorflow_datasets as tfds

from datasets_tfds import records
from datasets_tfds.contents import Contents
from datasets_tfds.corpus import Description, Note, Shard, Trial
from datasets_tfds.digests import remembered_digest
from datasets_tfds.errors import CorpusError
from datasets_tfds.search import SIMULATION_MARKER

# Raise this when a change to the shared code alters what is stored. A corpus's own reader has its `VERSION`.
STORAGE_VERSION = 2

# The TFDS split of trials that are on no side of the fixed split.
UNASSIGNED = "unassigned"

Progress = Callable[[int, int], None]


class CorpusBuilder(tfds.core.ShardBasedBuilder):
    """Builds a corpus into `data_dir/name/key/version`, where the key is a digest of everything that went in.

    A corpus sets `VERSION` and `DESCRIPTION`, and implements `find_shards` and `read_trials`. The TFDS splits are the
    sides of its fixed split. `info.metadata` holds `trials`, `ch_names`, `class_names`, `notes` and `simulated`.

    Args:
        source: The download, or a folder or file in it; by default the corpus's folder under TFDS's manual directory.
        options: Settings of the corpus's reader, from those in `DESCRIPTION.options`.
    """

    DESCRIPTION: ClassVar[Description]

    def __init__(
        self,
        source: str | Path | None = None,
        *,
        data_dir: str | Path | None = None,
        options: Mapping[str, Any] | None = None,
        file_format: str | None = None,
    ) -> None:
        data_dir = data_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets"
        self._root = Path(data_dir).expanduser().absolute()
        self.default_source = self.DESCRIPTION.default_source(self._root)
        self.source = Path(source).expanduser().absolute() if source else self.default_source
        self.options = self._complete_options(options or {})
        self._format = file_format or records.default_file_format()
        self._progress: Progress | None = None
        self._shards, self._search_notes = self._search()
        self._files = sorted({path for shard in self._shards for path in shard.files})
        self._simulated = any((path.parent / SIMULATION_MARKER).exists() for path in self._files)
        self.key = self._compute_key()
        with _quiet_tfds():
            config = tfds.core.BuilderConfig(name=self.key)
            super().__init__(data_dir=self._root, config=config, file_format=self._format)
        # TFDS unpickles a builder by calling its constructor with these.
        self._original_state = {
            "source": self.source,
            "data_dir": self._root,
            "options": self.options,
            "file_format": self._format,
        }

    @abc.abstractmethod
    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        """Yields the shards found under `source`, and notes on what is absent. Runs on every open: read no signal."""

    @abc.abstractmethod
    def read_trials(self, shard: Shard) -> Iterator[Trial | Note]:
        """Yields the trials of a shard, and notes on what was skipped or repaired."""

    def download_and_prepare(self, *, progress: Progress | None = None, **kwargs: Any) -> None:
        """Builds the corpus unless it is cached, calling `progress(shards done, shards in all)` on the way."""
        built = Path(self.data_dir)
        config = kwargs.pop("download_config", None) or tfds.download.DownloadConfig()
        with _quiet_tfds():
            if config.download_mode.overwrite_dataset or not built.exists():
                self._progress = progress
                with self._exclusive_build(built):
                    offline = dataclasses.replace(config, try_download_gcs=False)
                    super().download_and_prepare(download_config=offline, **kwargs)
            if not self.info.splits:  # Another process built it after this builder was made.
                self.info.read_from_directory(self.data_dir)

    def signal_readers(self) -> list[records.StoredSignal]:
        """Returns a reader for each row of `info.metadata["trials"]`."""
        paths = {name: split.filepaths for name, split in self.info.splits.items()}
        return [
            records.StoredSignal(Path(paths[row["split"] or UNASSIGNED][row["shard"]]), row["record"], self._format)
            for row in self.info.metadata["trials"]
        ]

    def _complete_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        title, known = self.DESCRIPTION.title, self.DESCRIPTION.options
        for name, value in given.items():
            if name not in known:
                way_out = f"Choose from: {', '.join(known)}." if known else "It takes none: leave it out."
                raise CorpusError(f"{title} has no option {name!r}. {way_out}")
            if value not in known[name]:
                raise CorpusError(f"{title} has no {name} {value!r}. Choose one of: {', '.join(known[name])}.")
        return {name: given.get(name, choices[0]) for name, choices in known.items()}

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
            f"Unpack it into {self.default_source}, or give its folder as the source."
        )

    def _compute_key(self) -> str:
        digests = {path: remembered_digest(path, memo_dir=self._root / "digests") for path in self._files}
        # File names count because ids derive from them. Folders do not, so that a copy keeps its key.
        shards = [
            [shard.subject, shard.session, shard.split, [(path.name, digests[path]) for path in shard.files]]
            for shard in self._shards
        ]
        notes = [dataclasses.astuple(note) for note in self._search_notes]
        reader = [self.name, str(self.VERSION), STORAGE_VERSION, self._format, self.options]
        corpus = [self.DESCRIPTION.class_names, self.DESCRIPTION.subjects, self._simulated, shards, notes]
        return hashlib.sha256(json.dumps([reader, corpus], sort_keys=True).encode()).hexdigest()[:24]

    @contextlib.contextmanager
    def _exclusive_build(self, built: Path) -> Iterator[None]:
        locks = self._root / "locks"
        locks.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(locks / f"{self.name}-{self.key}.lock"):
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
        self._contents = Contents(self.DESCRIPTION, self._search_notes)
        self._shards_done = 0
        self._report_progress()
        super()._download_and_prepare(dl_manager, download_config)
        if self._compute_key() != self.key:
            raise CorpusError(f"Files in {self.source} changed while they were read. Run again once they are complete.")
        self.info.metadata.update(self._contents.to_metadata(), simulated=self._simulated)

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Iterator[Any]]]]:
        splits: dict[str, list[Callable[[], Iterator[Any]]]] = {}
        for shard in self._shards:
            generators = splits.setdefault(shard.split or UNASSIGNED, [])
            generators.append(functools.partial(self._examples, shard, len(generators)))
        return splits

    def _examples(self, shard: Shard, shard_index: int) -> Iterator[tuple[int, dict[str, Any]]]:
        record_index = 0
        for item in self.read_trials(shard):
            if isinstance(item, Note):
                self._contents.notes.append(item)
            elif example := self._contents.admit(item, shard, shard_index=shard_index, record_index=record_index):
                yield record_index, example
                # TFDS keeps a shard's examples until the end, only to count them.
                example.clear()
                record_index += 1
        self._shards_done += 1
        self._report_progress()

    def _report_progress(self) -> None:
        if self._progress:
            self._progress(self._shards_done, len(self._shards))

    def _example_writer(self) -> records.RecordWriter:
        return records.RecordWriter(file_format=self.info.file_format)

    def _log_download_bytes(self) -> None:
        """Replaces a banner that TFDS prints."""

    def _log_download_done(self) -> None:
        """Replaces a banner that TFDS prints."""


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
