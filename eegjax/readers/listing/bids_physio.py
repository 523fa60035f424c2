"""The `_physio.tsv.gz` files of a BIDS root, which hold signals of the body beside a recording."""

import functools
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eegjax.data.body.sensors import BodyChannel, kind_of_channel
from eegjax.data.cache import digest
from eegjax.data.trials import Note
from eegjax.readers.recordings.recording import Recording, blaming, damaged, files_digest
from eegjax.readers.recordings.side_channels import SideStream


def physio_channels(
    recording: Recording, sidecars_of: Callable[[Path], Sequence[Path]]
) -> tuple[list[BodyChannel], list[Note]]:
    """Returns the channels of the files that share the recording's entities. Their samples are read when needed."""
    assert recording.sfreq is not None
    path, clock = recording.path, recording.clock_or_steady(recording.sfreq)
    channels, notes = [], []
    for file in sorted(path.parent.glob("*_physio.tsv.gz")):
        if {part for part in file.name.split("_")[:-1] if not part.startswith("recording-")} != _entities(path):
            continue
        try:
            about = {key: value for each in sidecars_of(file) for key, value in json.loads(each.read_bytes()).items()}
            sfreq, start, names = float(about["SamplingFrequency"]), float(about["StartTime"]), list(about["Columns"])
            units = [str(about.get(name, {}).get("Units", "")) for name in names]
            if not (0 < sfreq < math.inf and math.isfinite(start)):
                raise ValueError(sfreq, start)
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            message = "Physio files were left out whose JSON lacks a SamplingFrequency, StartTime or Columns."
            notes.append(Note("skipped", message))
            continue
        key = digest(files_digest([file]), start, recording.key)
        load = functools.partial(_load, file, key, len(names), start, sfreq)
        stream = SideStream(load, sfreq, key, clock, recording.sfreq)
        for row, (name, unit) in enumerate(zip(map(str, names), units, strict=True)):
            # BIDS defines the column "cardiac" as the pulse.
            channels.append(stream.channel(row, name, "ppg" if name == "cardiac" else kind_of_channel(name), unit))
    return channels, notes


def _entities(path: Path) -> set[str]:
    return set(path.name.split("_")[:-1])


@functools.lru_cache(maxsize=4)
def _load(path: Path, key: str, width: int, start: float, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    with blaming(path):
        samples = pd.read_csv(path, sep="\t", header=None, dtype=np.float32).to_numpy().T
    if len(samples) != width:
        raise damaged(path, f"it has {len(samples)} columns, and its JSON names {width}")
    return start + np.arange(samples.shape[1]) / sfreq, samples
