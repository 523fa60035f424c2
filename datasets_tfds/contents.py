"""Checks trials as they are built, and gathers the trial table and notes that are stored beside them."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL, UNLABELLED, Description, Shard, Trial
from datasets_tfds.failures import CorpusError, bad_file
from datasets_tfds.notes import Note, add_up


class Contents:
    """The trial table, channel names and notes of a corpus or a shard, collected while it is built."""

    def __init__(self, description: Description, notes: Iterable[Note]) -> None:
        self.notes = list(notes)
        self._description = description
        self._rows: list[dict[str, Any]] = []
        self._ch_names: tuple[str, ...] | None = None
        self._origins: dict[tuple[str, str, str], Shard] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def extend(self, part: "Contents", *, shard_index: int) -> None:
        """Adds the contents of one shard."""
        for identity, shard in part._origins.items():
            self._register(identity, shard, part._ch_names or ())
        self._rows += [{**row, "shard": shard_index} for row in part._rows]
        self.notes += part.notes

    def admit(self, trial: Trial, shard: Shard, *, gaps: bool) -> dict[str, Any] | None:
        """Adds a trial to the table and returns its TFDS example, or notes why it is skipped and returns None.

        Args:
            gaps: Whether NaN is a missing value, and no reason to skip it.
        """
        self._check(trial, shard)
        with np.errstate(over="ignore"):
            signal = np.ascontiguousarray(trial.signal, dtype=np.float32)
        if np.isinf(signal).any() or (np.isnan(signal).any() and not gaps):
            self.notes.append(
                Note("skipped", f"Trials of subject {shard.subject} in {shard.path.name} hold NaN or infinite samples.")
            )
            return None
        num_samples = signal.shape[1]
        stop = num_samples if trial.stop is None else trial.stop
        if not 0 <= trial.start < stop <= num_samples:
            raise bad_file(shard.path, f"trial {trial.trial} has {num_samples} samples, too few for its stimulus")
        fields = {
            "subject": shard.subject,
            "session": shard.session,
            "trial": trial.trial,
            "stimulus": trial.stimulus,
            "subset": trial.subset,
            **{name: int(getattr(trial, name)) for name in ("label", "start")},
            **{name: float(getattr(trial, name)) for name in ("valence", "arousal", "dominance", "sfreq")},
            "stop": int(stop),
        }
        place = {"split": shard.split, "record": len(self._rows)}
        extras = {"other_ratings": dict(trial.other_ratings), "onset": trial.onset}
        extras = {name: value for name, value in extras.items() if value not in ({}, None)}
        self._rows.append({**fields, **place, "num_samples": num_samples, **extras})
        return {**fields, "signal": signal}

    def to_metadata(self) -> dict[str, Any]:
        """Returns the table, the names of channels and classes, and the notes, with equal notes counted together."""
        if not self._rows:
            reasons = " ".join(dict.fromkeys(note.message for note in self.notes))
            raise CorpusError(f"No usable trial was found. {reasons} {self._description.how_to_obtain}")
        return {
            "trials": self._rows,
            "ch_names": list(self._ch_names or ()),
            "class_names": list(self._description.class_names),
            "notes": [dataclasses.asdict(note) for note in add_up([*self._missing_subjects(), *self.notes])],
        }

    def _check(self, trial: Trial, shard: Shard) -> None:
        self._register((shard.subject, shard.session, trial.trial), shard, trial.ch_names)
        shape = trial.signal.shape
        if len(shape) != 2 or shape[0] != len(trial.ch_names) or trial.signal.size > MAX_VALUES_PER_TRIAL:
            raise bad_file(shard.path, f"trial {trial.trial} has the shape {shape}, for {len(trial.ch_names)} channels")
        if trial.signal.dtype.kind not in "fiu":
            raise bad_file(shard.path, f"trial {trial.trial} holds {trial.signal.dtype}, not real numbers")
        if not UNLABELLED <= trial.label < len(self._description.class_names):
            raise bad_file(shard.path, f"trial {trial.trial} has the unknown label {trial.label}")

    def _register(self, identity: tuple[str, str, str], shard: Shard, ch_names: tuple[str, ...]) -> None:
        self._ch_names = self._ch_names or ch_names
        if ch_names != self._ch_names:
            raise bad_file(shard.path, f"its channels ({', '.join(ch_names)}) differ from the other files'")
        if identity in self._origins:
            raise bad_file(shard.path, f"its trial {identity[2]} is also in {self._origins[identity].path.name}")
        self._origins[identity] = shard

    def _missing_subjects(self) -> list[Note]:
        expected = self._description.subjects
        present = {row["subject"] for row in self._rows}
        missing = [subject for subject in expected if subject not in present]
        if not missing:
            return []
        message = f"{self._description.title} has {len(expected)} subjects; these are missing: {', '.join(missing)}."
        return [Note("missing", message, len(missing))]
