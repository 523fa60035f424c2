"""What a method or a preprocessing step reads for a fold. `splits/audit.py` decides whether it may."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import numpy as np
from jaxtyping import Int

from eegjax.data.seen import Seen


def _no_rows() -> np.ndarray:
    return np.empty(0, int)


def union(*parts: np.ndarray) -> np.ndarray:
    """Returns each row once, in order. `np.unique` would sort and hash ordered rows anew for every fold."""
    rows = np.concatenate(parts)
    return rows if (rows[1:] > rows[:-1]).all() else np.unique(rows)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Exposure:
    """Everything that can influence a test window's prediction, besides that window. `|` joins two.

    Attributes:
        labelled: The rows of the trial table whose signals and labels are learned from.
        unlabelled: The rows whose signals are read without their labels, to adapt to their sessions.
        baselines: The rows of which only the time before the stimulus is read.
        changes_training: Whether the unlabelled signals also change the training windows, and not only the tested ones.
        removes_means: Whether adapting leaves the model nothing of how sessions differ on average.
        seen: The people, sessions, stimuli and recordings that earlier weights have learned from.
        causes: For messages, the setting behind `labelled`, `unlabelled`, `baselines` or `seen`, under that name.
    """

    labelled: Int[np.ndarray, " row"] = dataclasses.field(default_factory=_no_rows)
    unlabelled: Int[np.ndarray, " row"] = dataclasses.field(default_factory=_no_rows)
    baselines: Int[np.ndarray, " row"] = dataclasses.field(default_factory=_no_rows)
    changes_training: bool = False
    removes_means: bool = False
    seen: Seen = dataclasses.field(default_factory=Seen)
    causes: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __or__(self, other: Self) -> Self:
        return type(self)(
            labelled=union(self.labelled, other.labelled),
            unlabelled=union(self.unlabelled, other.unlabelled),
            baselines=union(self.baselines, other.baselines),
            changes_training=self.changes_training or other.changes_training,
            removes_means=self.removes_means or other.removes_means,
            seen=self.seen | other.seen,
            causes={**self.causes, **other.causes},
        )

    def cause(self, field: str) -> str:
        """Returns the subject of a sentence about what a field holds."""
        return self.causes.get(field, "The method")
