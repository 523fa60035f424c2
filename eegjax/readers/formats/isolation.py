"""Tries or copies a file in another process, where compiled code parses it and could crash on damage."""

import contextlib
import functools
import json
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import mne
import numpy as np

from eegjax.data.cache import caching, digest
from eegjax.readers.formats.library_warnings import collected_warnings
from eegjax.readers.formats.other_process import call_elsewhere
from eegjax.readers.recordings.cached_samples import cached_path
from eegjax.readers.recordings.recording import damaged, files_digest

_BLOCK_SAMPLES = 100_000


def require_survival(path: Path, read: Callable[[Path], object]) -> None:
    """Raises a `UserError` unless `read` gets through the file in another process. A pass is remembered."""
    passed = cached_path(digest("survived", read.__qualname__, files_digest([path]))).with_suffix(".json")
    if not passed.exists():
        call_elsewhere(read, path)
        with caching(passed) as draft:
            draft.write_text("true")


def raw_copy(path: Path, read_raw: Callable[[Path], mne.io.BaseRaw], *, beside: Sequence[Path] = ()) -> mne.io.BaseRaw:
    """Returns what `read_raw` does, from a cached copy that another process has made. This one never parses the file.

    Args:
        beside: The other files that it reads, if they exist.
    """
    array_path = cached_path(digest("copy", files_digest([path, *beside])))
    with contextlib.suppress(OSError, ValueError, EOFError):
        return _load_copy(array_path)
    call_elsewhere(functools.partial(_save_copy, read_raw, array_path.absolute()), path)
    return _load_copy(array_path)


def _save_copy(read_raw: Callable[[Path], mne.io.BaseRaw], array_path: Path, path: Path) -> None:
    with caching(array_path.with_suffix(".json")) as about, caching(array_path) as draft:
        with collected_warnings() as messages, tempfile.TemporaryFile() as printed:
            os.dup2(printed.fileno(), 2)
            raw = read_raw(path)
            samples = np.lib.format.open_memmap(draft, "w+", float, (len(raw.ch_names), int(raw.n_times)))
            for start in range(0, raw.n_times, _BLOCK_SAMPLES):
                stop = min(start + _BLOCK_SAMPLES, raw.n_times)
                samples[:, start:stop] = raw.get_data(start=start, stop=stop)
            del samples
            # A failed checksum is only printed, and the wrong samples are returned all the same.
            printed.seek(0)
            if complaint := printed.readline(200).decode(errors="replace").strip():
                raise damaged(path, f"it seems damaged, as the library that reads it reports {complaint!r}")
        marks = raw.annotations
        description = {
            "info": [raw.ch_names, raw.info["sfreq"], raw.get_channel_types()],
            "bads": raw.info["bads"],
            "annotations": [(marks.onset - raw.first_time).tolist(), marks.duration.tolist(), list(marks.description)],
            "warnings": messages,
        }
        about.write_text(json.dumps(description))


def _load_copy(array_path: Path) -> mne.io.BaseRaw:
    description = json.loads(array_path.with_suffix(".json").read_text())
    raw = mne.io.RawArray(np.load(array_path, mmap_mode="r"), mne.create_info(*description["info"]), copy=None)
    raw.info["bads"] = description["bads"]
    for message in description["warnings"]:
        warnings.warn(message, stacklevel=1)
    return raw.set_annotations(mne.Annotations(*description["annotations"]))
