"""A saved model: arrays and one JSON text in an `.npz` file. Only a scikit-learn estimator is pickled in it."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from eegjax.errors import UserError, require_known_format
from eegjax.files import as_json, require_unpackable, writing

FORMAT_VERSION = 3  # A release that reads only up to 2 would leave out a network's whitening.


def write_archive(path: Path, description: dict[str, Any], entries: Sequence[dict[str, Any]]) -> None:
    """Writes the file. The entries are as `read_archive` returns them."""
    parts = [
        {key: entry[key] for key in ("model", "options", "weight", "origin", "pickled") if key in entry}
        for entry in entries
    ]
    header = json.dumps(as_json({"format_version": FORMAT_VERSION, "description": description, "parts": parts}))
    arrays = flatten_dict({str(index): entry["learned"] for index, entry in enumerate(entries)}, sep="/")
    with writing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.array(header), allow_pickle=False, **arrays)


def is_archive(path: Path) -> bool:
    """Returns whether a file looks like one that `write_archive` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return path.suffix == ".npz"  # So that a damaged one is called that.


def read_archive(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Returns the description, and each network's `model`, `options`, `weight` and `learned`."""
    try:
        require_unpackable(path)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            require_known_format(path, header["format_version"], FORMAT_VERSION)
            learned = unflatten_dict({name: archive[name] for name in archive if name != "header"}, sep="/")
        return header["description"], [
            part | {"learned": learned[str(index)]} for index, part in enumerate(header["parts"])
        ]
    except UserError:
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib, NumPy or the JSON parser.
        raise UserError(
            f"{path} is no saved eegjax model, or is damaged. Give a work directory, or a file from save()."
        ) from error
