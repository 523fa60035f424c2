"""A TFDS data source for Parquet files. TFDS's own ignores where a slice starts and ends, and loads every file."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

from tensorflow_datasets.core.data_sources import base

from datasets_tfds.records import StoredSignal


@dataclasses.dataclass(repr=False)
class ParquetSource(base.BaseDataSource):
    """The trials of a split or a slice, each read when it is asked for."""

    def __post_init__(self) -> None:
        self.data_source = _Records(
            [
                StoredSignal(Path(part.filename), index, "parquet")
                for part in base.file_instructions(self.dataset_info, self.split)
                for index in range(part.skip, part.skip + part.take)
            ]
        )


@dataclasses.dataclass(frozen=True)
class _Records:
    places: list[StoredSignal]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int) -> bytes:
        return self.places[index].read_record()

    def __getitems__(self, indices: Iterable[int]) -> list[bytes]:
        return [self[index] for index in indices]
