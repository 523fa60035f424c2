"""How trials are stored: TFDS examples in ArrayRecord or Parquet files, written and read one at a time."""

import contextlib
import dataclasses
import functools
import importlib.util
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tensorflow_datasets as tfds

from datasets_tfds.failures import CorpusError


def default_file_format() -> str:
    """Returns `array_record` where it is installed, which is on Linux, and `parquet` elsewhere."""
    return "array_record" if importlib.util.find_spec("array_record") else "parquet"


@functools.cache
def trial_features() -> tfds.features.FeaturesDict:
    """Returns the features of a stored trial, which are the same for every corpus."""
    return tfds.features.FeaturesDict(
        {
            "signal": tfds.features.Tensor(shape=(None, None), dtype=np.float32, encoding="bytes"),
            **{name: tfds.features.Text() for name in ("subject", "session", "trial", "stimulus", "subset")},
            **dict.fromkeys(("label", "start", "stop"), np.int64),
            **dict.fromkeys(("sfreq", "valence", "arousal", "dominance"), np.float32),
        }
    )


def write_records(path: os.PathLike[str], examples: Iterable[tuple[int, bytes]], *, file_format: str) -> None:
    """Writes a file that TFDS can read, uncompressed and with one trial per group of records.

    TFDS's writer puts 100 examples in a Parquet row group, all of which must be in memory to write or read one.
    It also compresses, which costs time and gains little on float32 EEG.
    """
    if file_format == "array_record":
        from array_record.python.array_record_module import ArrayRecordWriter

        with contextlib.closing(ArrayRecordWriter(os.fspath(path), "group_size:1,uncompressed")) as writer:
            for _, record in examples:
                writer.write(record)
    else:
        import pyarrow as pa
        import pyarrow.parquet as pq

        schema = pa.schema({"data": pa.binary()})
        with pq.ParquetWriter(
            os.fspath(path), schema, compression="none", use_dictionary=False, write_statistics=False
        ) as writer:
            for _, record in examples:
                writer.write_table(pa.table({"data": [record]}, schema))


@dataclasses.dataclass(frozen=True)
class StoredSignal:
    """Reads one trial when called. It keeps no file open, so threads and processes can share it."""

    path: Path
    index: int
    file_format: str

    def __call__(self) -> np.ndarray:
        # The decoded array is a read-only view of the record.
        return trial_features().deserialize_example_np(self.read_record())["signal"].copy()

    def read_record(self) -> bytes:
        """Returns the whole trial as it is stored."""
        try:
            return self._read()
        except (OSError, RuntimeError, ValueError, IndexError) as error:
            raise CorpusError(
                f"The cache file {self.path} is missing or damaged ({error}). "
                f"Delete {self.path.parent} and run again to rebuild it."
            ) from error

    def _read(self) -> bytes:
        if self.file_format == "array_record":
            from array_record.python.array_record_module import ArrayRecordReader

            with contextlib.closing(ArrayRecordReader(str(self.path), "readahead_buffer_size:0")) as reader:
                return reader.read([self.index])[0]
        import pyarrow.parquet as pq

        with pq.ParquetFile(self.path) as file:
            return file.read_row_group(self.index)["data"][0].as_py()
