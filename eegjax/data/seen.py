"""The record of what a model has learned from, so that a run which starts from it is not tested on the same.

A published corpus's trials are known by their ids. Ids in a user's files are not unique to a study, so those trials are
known by the contents of their files. Stimuli are known by their names.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool

from eegjax.data.cache import digest
from eegjax.data.trials import ID_COLUMNS

PerTrial = Bool[np.ndarray, " trial"]

_ID_LENGTHS = {"person": 2, "session": 3, "trial": 4}
_USER_FILES = "folder"
_STIMULUS, _UNKNOWN_STIMULUS = "stimulus-", "stimulus-unknown"


def content_columns(table: pd.DataFrame) -> dict[str, list[str]]:
    """Returns keys that no id, label or choice of channels changes: the stimulus, and a user's file and place in it."""
    shown = zip(table["dataset"], table["stimulus"], strict=True)
    keys = {
        "stimulus_key": [_STIMULUS + digest(dataset, name) if name else _UNKNOWN_STIMULUS for dataset, name in shown]
    }
    if "recording" not in table or (table["dataset"] != _USER_FILES).any():
        return keys
    files = [f"file-{digest(recording)}" for recording in table["recording"]]
    onsets = table["onset"] if "onset" in table else np.zeros(len(table))
    places = [f"{file}-{onset:.3f}" for file, onset in zip(files, onsets, strict=True)]
    return {"file_key": files, "trial_key": places} | keys


def trial_digests(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Returns the digests by which each trial can be recognised. The table has the ids, and any `content_columns`."""
    ids, from_user = table[ID_COLUMNS].to_numpy().tolist(), bool((table["dataset"] == _USER_FILES).any())
    digests = {name: table[name].tolist() for name in ("file_key", "trial_key") if name in table}
    if not from_user or Path(source).is_absolute():
        for level, length in _ID_LENGTHS.items():
            digests[level] = [digest(source * from_user, trial[:length]) for trial in ids]
    digests |= {"name": [digest(trial[1]) for trial in ids]} if from_user else {}
    digests["stimulus"] = list(table.get("stimulus_key", [_UNKNOWN_STIMULUS] * len(table)))
    return pd.DataFrame(digests).assign(kind=_kind(from_user))


def _kind(from_user: bool) -> str:
    return "own files" if from_user else "published corpus"


@dataclasses.dataclass(frozen=True)
class Seen:
    """The digests of what a model has learned from. A shared model thus spells out nobody's id.

    Attributes:
        complete: False if it has also learned from data of which there is no record.
    """

    digests: frozenset[str] = frozenset()
    complete: bool = True

    @classmethod
    def of(cls, learned: pd.DataFrame, tested: pd.DataFrame) -> Self:
        """Returns the record of a model, from the `trial_digests` of what it learned from and what it was tested on."""
        return cls(frozenset([*learned.to_numpy().ravel().tolist(), *_spared(tested.get("trial_key", ()))]))

    @classmethod
    def from_stored(cls, stored: dict[str, Any] | None) -> Self:
        """The inverse of `to_stored`. Without a record, nothing is known."""
        if stored is None:
            return cls(complete=False)
        digests = frozenset(stored["digests"])
        has_stimuli = any(text.startswith(_STIMULUS) for text in digests)  # Earlier releases recorded none.
        return cls(digests if has_stimuli else digests | {_UNKNOWN_STIMULUS}, stored["complete"])

    @classmethod
    def in_common(cls, records: Sequence[Self]) -> Self:
        """Returns what is known of a model that started from any one of these."""
        shared = frozenset.intersection(*(record.digests for record in records))
        return cls(shared, all(record.complete and record.digests == shared for record in records))

    def to_stored(self) -> dict[str, Any]:
        """Returns it as JSON can hold it."""
        return {"digests": sorted(self.digests), "complete": self.complete}

    def __or__(self, other: Self) -> Self:
        # Every fold joins its record with empty ones, which need not copy it.
        digests = self.digests | other.digests if self.digests and other.digests else self.digests or other.digests
        return type(self)(digests, self.complete and other.complete)

    @property
    def knows_stimuli(self) -> bool:
        """Whether the stimulus of every trial that it learned from is on record."""
        return self.complete and _UNKNOWN_STIMULUS not in self.digests

    def holds(self, trials: pd.DataFrame, level: str) -> PerTrial:
        """Returns which of these `trial_digests` it is known to have seen: the trial, or its group at this level."""
        return self._has(trials.filter(["trial_key", "trial", level]))

    def may_hold(self, trials: pd.DataFrame) -> PerTrial:
        """Returns which trials may overlap its training data: cut differently, converted, or copied from a corpus."""
        if not self.complete or _kind("name" not in trials) in self.digests:
            return np.ones(len(trials), bool)
        spared = [key in self.digests for key in _spared(trials.get("trial_key", [""] * len(trials)))]
        return self._has(trials.filter(["file_key", "name"])) & ~np.array(spared, bool)

    def _has(self, digests: pd.DataFrame) -> PerTrial:
        return digests.isin(self.digests - {_UNKNOWN_STIMULUS}).to_numpy(bool).any(1)


def _spared(keys: Iterable[str]) -> list[str]:
    return [f"spared-{key}" for key in keys]
