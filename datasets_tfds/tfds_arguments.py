"""Translates the arguments that TFDS hands to a builder into ours, and refuses those that cannot be applied."""

import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tensorflow_datasets as tfds

from datasets_tfds import records
from datasets_tfds.corpus import Description, default_data_dir
from datasets_tfds.failures import CorpusError

_SHARDING = ("num_shards", "min_shard_size", "max_shard_size")


def local_root(data_dir: str | os.PathLike[str] | None) -> Path:
    """Returns the folder that holds the builds."""
    if data_dir and "://" in os.fspath(data_dir):
        raise CorpusError(f"Corpora are built in a local folder, not in {data_dir}. Give another data_dir.")
    return Path(data_dir).expanduser().absolute() if data_dir else default_data_dir()


def format_name(file_format: str | tfds.core.FileFormat | None) -> str:
    """Returns `array_record` or `parquet`."""
    default = records.default_file_format()
    # `tfds.data_source` passes this member when its caller chose nothing, even where ArrayRecord does not exist.
    if not file_format or file_format is tfds.core.FileFormat.ARRAY_RECORD:
        return default
    name = file_format if isinstance(file_format, str) else file_format.value
    if name not in (choices := dict.fromkeys([default, "parquet"])):
        raise CorpusError(f"Trials cannot be stored as {name!r} here. Set file_format to {' or '.join(choices)}.")
    return name


def named_configs(description: Description) -> dict[str, dict[str, str]]:
    """Returns the options that each config name stands for, such as `raw_identity`. The default comes first."""
    known = description.options
    combinations = itertools.product(*known.values())
    return {"_".join(values) or "default": dict(zip(known, values, strict=True)) for values in combinations}


def complete_options(description: Description, given: Mapping[str, Any], config: str | None) -> dict[str, Any]:
    """Returns a value for each of the reader's options, from those given, the config's name and the defaults."""
    title, known, configs = description.title, description.options, named_configs(description)
    for name, value in given.items():
        if name not in known:
            way_out = f"Choose from: {', '.join(known)}." if known else "It takes none: leave it out."
            raise CorpusError(f"{title} has no option {name!r}. {way_out}")
        if value not in known[name]:
            raise CorpusError(f"{title} has no {name} {value!r}. Choose one of: {', '.join(known[name])}.")
    if config not in configs:
        return {name: given.get(name, choices[0]) for name, choices in known.items()}
    if not given.items() <= configs[config].items():
        raise CorpusError(f"The config {config!r} contradicts the options {dict(given)}. Give one or the other.")
    return configs[config]


def manual_source(description: Description, manual_dir: str | os.PathLike[str]) -> Path:
    """Returns the corpus's own folder in a manual directory, or else that directory itself."""
    folder = Path(manual_dir).expanduser().absolute()
    return folder / description.folder_name if (folder / description.folder_name).exists() else folder


def refuse_sharding_options(config: tfds.download.DownloadConfig) -> None:
    """Raises `CorpusError` if the config sets the number or size of shards, which the source files determine."""
    for name in _SHARDING:
        if getattr(config, name) != getattr(tfds.download.DownloadConfig(), name):
            raise CorpusError(f"A shard holds one person's trials from one source file, so {name} cannot be set.")
