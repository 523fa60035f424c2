"""Trials that a gap or a marked artefact interrupts.

Such a trial stays one trial, so that its parts never land on both sides of a fold. Each part is filtered alone, and no
window reaches from one into another.
"""

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int


class Piece(NamedTuple):
    """Samples `start` to `stop` of a trial's signal, which are usable and evenly spaced.

    Attributes:
        time: When the piece begins, in samples from the trial's beginning.
        origin: The time from which its windows are laid out: 0, or the end of the latest gap.
    """

    start: int
    stop: int
    time: int
    origin: int


@dataclasses.dataclass(frozen=True)
class Breaks:
    """An interrupted trial's usable pieces, and all that was `recorded` of it, artefacts included."""

    pieces: tuple[Piece, ...]
    recorded: tuple[Piece, ...]

    @classmethod
    def around(cls, recorded: Sequence[Piece], artefacts: Sequence[tuple[int, int]]) -> Self:
        """Returns what is left between the artefacts, each a start and a stop. An empty one only divides."""
        pieces, artefacts = [], sorted(artefacts)
        for own in recorded:
            first = own.start
            inside = [(start, stop) for start, stop in artefacts if start < own.stop and stop > own.start]
            for start, stop in [*inside, (own.stop, own.stop)]:
                if first < start:
                    pieces.append(Piece(first, start, own.time + first - own.start, own.origin))
                first = max(first, stop)
        return cls(tuple(pieces), tuple(recorded))

    def cropped(self, first: int, last: int | None, *, shortest: float = 1) -> Self:
        """Returns the parts from time `first` to `last`, with time counted from `first`."""

        def crop(pieces: Sequence[Piece]) -> tuple[Piece, ...]:
            kept = []
            for start, stop, time, origin in pieces:
                skipped = max(first - time, 0)
                stop = stop if last is None else min(stop, start + last - time)
                if stop - start - skipped >= shortest:
                    kept.append(Piece(start + skipped, stop, time + skipped - first, max(origin - first, 0)))
            return tuple(kept)

        return type(self)(crop(self.pieces), crop(self.recorded))

    def joined(self, ratio: Fraction) -> Self:
        """Returns where the pieces lie once they have been resampled by this ratio and put end to end."""

        def join(pieces: Sequence[Piece]) -> tuple[Piece, ...]:
            edges = np.cumsum([0, *(round((own.stop - own.start) * ratio) for own in pieces)]).tolist()
            return tuple(
                Piece(start, stop, round(own.time * ratio), round(own.origin * ratio))
                for own, start, stop in zip(pieces, edges, edges[1:], strict=False)
            )

        return type(self)(join(self.pieces), join(self.recorded))

    def usable(self, signal: Float[np.ndarray, "channel time"]) -> Float[np.ndarray, "channel usable"]:
        """Returns the pieces end to end."""
        return np.concatenate([signal[:, own.start : own.stop] for own in self.pieces], axis=1)

    def times(self, samples: Int[np.ndarray, " sample"]) -> Int[np.ndarray, " sample"]:
        """Returns the times of usable samples."""
        starts, _, times, _ = np.array(self.pieces).T
        return samples + (times - starts)[np.searchsorted(starts, samples, side="right") - 1]


def broken_rows(table: pd.DataFrame) -> dict[int, Breaks]:
    """Returns the breaks of each interrupted trial, by its row."""
    return {row: own for row, own in enumerate(table.get("breaks", ())) if isinstance(own, Breaks)}
