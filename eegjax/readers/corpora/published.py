"""Opens a published corpus as a trial table, building its TFDS cache on first use."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

import datasets_tfds
from datasets_tfds.bands import electrodes_of, entropy_names
from datasets_tfds.corpus import Description, Peripheral
from eegjax.data.body.choice import Signals, body_kinds, with_body
from eegjax.data.body.sensors import EEG, BodyChannel, Offer
from eegjax.data.cache import cache_root, digest
from eegjax.data.channels import canonical_name
from eegjax.data.targets import natural_order
from eegjax.data.trials import ID_COLUMNS, RAW, Note, SignalReader, Trials
from eegjax.errors import UserError, require_choice
from eegjax.progress import Progress

_COLUMNS = [
    *ID_COLUMNS,
    *("stimulus", "label", "valence", "arousal", "dominance", "split", "subset"),
    *("sfreq", "num_samples", "start", "stop", "key"),
]


def open_corpus(
    name: str,
    source: str | Path | None,
    *,
    options: Mapping[str, Any] | None = None,
    signals: Signals = MappingProxyType({}),
    progress: Progress | None = None,
) -> Trials:
    """Returns the raw trials of a corpus, in order of subject, session and trial.

    Args:
        source: The download or a folder inside it. If empty, the corpus's folder under TFDS's manual directory.
        options: Settings of the corpus's reader, such as EREMUS's `variant` and `task`.
        signals: If empty, the EEG.
        progress: Called with the shards done and the shards in all, if the corpus has to be built.
    """
    channels, build = describe_corpus(name).body, functools.partial(_built, name, source, options, progress)
    if not body_kinds(signals):
        trials = build(body=False)
    elif not channels:
        raise UserError(f"No signal of the body is read from {name}. Unset data.signals.")
    else:
        body = build(body=True)
        trials = build(body=False) if EEG in signals else dataclasses.replace(body, ch_names=())
        rows = dict(zip(_ids(body), range(len(body)), strict=True))
        each = zip(_ids(trials), trials.table["start"] / trials.table["sfreq"], strict=True)
        bodies = [_channels(body, rows[id_], channels, start) if id_ in rows else [] for id_, start in each]
        trials = with_body(trials, bodies, signals)
    people = frozenset(trials.table["subject"])
    offers = (Offer(channel.kind, channel.name, channel.sfreq, channel.unit, people) for channel in channels)
    return dataclasses.replace(trials, offers=tuple(offers))


def _ids(trials: Trials) -> list[tuple[str, ...]]:
    return list(trials.table[ID_COLUMNS].itertuples(index=False, name=None))


def _channels(body: Trials, row: int, channels: Sequence[Peripheral], start: float) -> list[BodyChannel]:
    """Returns a trial's channels, placed so that their stimulus begins at `start` seconds, as that of its EEG does."""
    sfreq, count, key, first = (body.table[name].iat[row] for name in ("sfreq", "num_samples", "key", "start"))
    about: dict[str, Any] = {"sfreq": float(sfreq), "num_samples": int(count), "key": key}
    reads = (functools.partial(_read_row, body.readers[row], index) for index in range(len(channels)))
    return [
        BodyChannel(channel.name, channel.kind, channel.unit, read=read, onset=start - first / sfreq, **about)
        for channel, read in zip(channels, reads, strict=True)
    ]


def _read_row(reader: SignalReader, row: int, start: int, stop: int) -> Float[np.ndarray, " time"]:
    return _read_trial(reader)[row, start:stop]


@functools.lru_cache(maxsize=1)  # A trial is one record, and its channels are read in turn.
def _read_trial(reader: SignalReader) -> Float[np.ndarray, "channel time"]:
    return reader()


def _built(
    name: str, source: str | Path | None, options: Mapping[str, Any] | None, progress: Progress | None, *, body: bool
) -> Trials:
    root = cache_root()
    try:
        builder = datasets_tfds.builder_class(name)(source, data_dir=root, options=options, body=body)
        builder.download_and_prepare(progress=progress)
    except datasets_tfds.CorpusError as error:
        raise UserError(str(error)) from error
    except OSError as error:
        raise UserError(
            f"Cannot build {name} in {root}: {error}. Check that the source is readable, "
            "and that TFDS_DATA_DIR names a writable folder with enough space."
        ) from error

    metadata = builder.info.metadata
    ids = [(row["subject"], row["session"], row["trial"]) for row in metadata["trials"]]
    table = pd.DataFrame(metadata["trials"]).assign(dataset=name, key=[digest(builder.key, *id_) for id_ in ids])
    ratings = pd.DataFrame(list(table.get("other_ratings", ())))
    if "onset" in table:  # The design then sees which trials were neighbours.
        table["recording"] = table["subject"] + "/" + table["session"]
    electrodes = electrodes_of(metadata["ch_names"])
    trials = Trials(
        table=table.filter([*_COLUMNS, "recording", "onset"]).join(ratings.add_prefix(RAW)),
        readers=[_CorpusReader(reader) for reader in builder.signal_readers()],
        ch_names=entropy_names(list(map(canonical_name, electrodes)))
        or tuple(map(canonical_name, metadata["ch_names"])),
        class_names=tuple(metadata["class_names"]),
        notes=tuple(Note(**note) for note in metadata["notes"]),
        simulated=metadata["simulated"],
        features=builder.DESCRIPTION.features or bool(electrodes),
        other_ratings=tuple(ratings),
        polarities=builder.DESCRIPTION.polarities,
    )
    return trials.select(sorted(range(len(ids)), key=lambda row: [natural_order(part) for part in ids[row]]))


def describe_corpus(name: str) -> Description:
    """Returns a corpus's `Description`, which needs none of its files."""
    require_choice("dataset", name, datasets_tfds.BUILDERS)
    return datasets_tfds.builder_class(name).DESCRIPTION


def default_source(name: str) -> Path:
    """Returns the folder in which a corpus is looked for when no source is given."""
    return describe_corpus(name).default_source(cache_root())


def default_threshold(name: str) -> float | None:
    """Returns the highest rating that counts as low in a corpus, or None if it has no ratings."""
    return describe_corpus(name).default_threshold


@dataclasses.dataclass(frozen=True)
class _CorpusReader:
    """Reads a trial's signal, and turns the `CorpusError` of a damaged cache into a `UserError`."""

    read: SignalReader

    def __call__(self) -> Float[np.ndarray, "channel time"]:
        try:
            return self.read()
        except datasets_tfds.CorpusError as error:
            raise UserError(str(error)) from error
