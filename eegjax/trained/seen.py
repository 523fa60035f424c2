"""Which trials a model has learned from, so that a run which starts from it is not tested on them.

A published corpus's trials are known by their ids. The ids of a user's own trials are not unique to a study, so those
are known by the contents of their files.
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
_OWN_FILES = "folder"


def content_columns(table: pd.DataFrame) -> dict[str, list[str]]:
    """Returns each own trial's file and place in it, as text that no id, label or choice of channels changes."""
    if "recording" not in table or (table["dataset"] != _OWN_FILES).any():
        return {}
    files = [f"file-{digest(own)}" for own in table["recording"]]
    onsets = table["onset"] if "onset" in table else np.zeros(len(table))
    return {"file_key": files, "trial_key": [f"{own}-{onset:.3f}" for own, onset in zip(files, onsets, strict=True)]}


def trial_digests(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Returns the digests by which each trial can be known. The table has the ids, and any `content_columns`."""
    ids, is_own = table[ID_COLUMNS].to_numpy().tolist(), bool((table["dataset"] == _OWN_FILES).any())
    found = {name: table[name].tolist() for name in ("file_key", "trial_key") if name in table}
    if not is_own or Path(source).is_absolute():
        found |= {level: [digest(source * is_own, own[:size]) for own in ids] for level, size in _ID_LENGTHS.items()}
    found |= {"name": [digest(own[1]) for own in ids]} if is_own else {}
    return pd.DataFrame(found).assign(kind=_kind(is_own))


def _kind(is_own: bool) -> str:
    return "own files" if is_own else "published corpus"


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
        """Returns the record of a model, from the `trial_digests` of what it learned from and what it was spared."""
        return cls(frozenset([*learned.to_numpy().ravel().tolist(), *_spared(tested.get("trial_key", ()))]))

    @classmethod
    def from_stored(cls, stored: dict[str, Any] | None) -> Self:
        """The inverse of `to_stored`. Without a record, nothing is known."""
        return cls(complete=False) if stored is None else cls(frozenset(stored["digests"]), stored["complete"])

    @classmethod
    def in_common(cls, records: Sequence[Self]) -> Self:
        """Returns what is known of a model that started from any one of these."""
        shared = frozenset.intersection(*(own.digests for own in records))
        return cls(shared, all(own.complete and own.digests == shared for own in records))

    def to_stored(self) -> dict[str, Any]:
        """Returns it as JSON can hold it."""
        return {"digests": sorted(self.digests), "complete": self.complete}

    def __or__(self, other: Self) -> Self:
        return type(self)(self.digests | other.digests, self.complete and other.complete)

    def holds(self, trials: pd.DataFrame, level: str) -> PerTrial:
        """Returns which of these `trial_digests` it is known to have seen: the trial, or its group at this level."""
        return self._has(trials.filter(["trial_key", "trial", level]))

    def may_hold(self, trials: pd.DataFrame) -> PerTrial:
        """Returns which trials it may have seen in another guise: cut otherwise, converted, or as a corpus's copy."""
        if not self.complete or _kind("name" not in trials) in self.digests:
            return np.ones(len(trials), bool)
        spared = [own in self.digests for own in _spared(trials.get("trial_key", [""] * len(trials)))]
        return self._has(trials.filter(["file_key", "name"])) & ~np.array(spared, bool)

    def _has(self, digests: pd.DataFrame) -> PerTrial:
        return digests.isin(self.digests).to_numpy(bool).any(1)


def _spared(keys: Iterable[str]) -> list[str]:
    return [f"spared-{own}" for own in keys]
