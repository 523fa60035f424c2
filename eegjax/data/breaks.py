"""Trials that are interrupted by a gap in the recording or by an annotated artefact.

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
    """A continuous segment of a trial's signal, from sample `start` to `stop`.

    Attributes:
        time: When the piece begins, in samples from the trial's beginning.
        origin: The time at which its grid of windows starts: 0, or the end of the latest gap.
    """

    start: int
    stop: int
    time: int
    origin: int


@dataclasses.dataclass(frozen=True)
class Breaks:
    """The continuous segments of an interrupted trial.

    Attributes:
        pieces: The usable segments, without artefacts.
        recorded: The segments between gaps, artefacts included.
    """

    pieces: tuple[Piece, ...]
    recorded: tuple[Piece, ...]

    @classmethod
    def around(cls, recorded: Sequence[Piece], artefacts: Sequence[tuple[int, int]]) -> Self:
        """Returns the segments with the `(start, stop)` artefacts cut out. One of zero length splits a segment."""
        pieces, artefacts = [], sorted(artefacts)
        for piece in recorded:
            first = piece.start
            inside = [(start, stop) for start, stop in artefacts if start < piece.stop and stop > piece.start]
            for start, stop in [*inside, (piece.stop, piece.stop)]:
                if first < start:
                    pieces.append(Piece(first, start, piece.time + first - piece.start, piece.origin))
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
        """Returns the segments' positions after they are resampled by `ratio` and concatenated."""

        def join(pieces: Sequence[Piece]) -> tuple[Piece, ...]:
            edges = np.cumsum([0, *(round((piece.stop - piece.start) * ratio) for piece in pieces)]).tolist()
            return tuple(
                Piece(start, stop, round(piece.time * ratio), round(piece.origin * ratio))
                for piece, start, stop in zip(pieces, edges, edges[1:], strict=False)
            )

        return type(self)(join(self.pieces), join(self.recorded))

    def usable(self, signal: Float[np.ndarray, "channel time"]) -> Float[np.ndarray, "channel usable"]:
        """Returns the signal's usable segments, concatenated."""
        return np.concatenate([signal[:, piece.start : piece.stop] for piece in self.pieces], axis=1)

    def times(self, samples: Int[np.ndarray, " sample"]) -> Int[np.ndarray, " sample"]:
        """Converts indices into the signal to samples since the trial began, counting gaps and artefacts."""
        starts, _, times, _ = np.array(self.pieces).T
        return samples + (times - starts)[np.searchsorted(starts, samples, side="right") - 1]


def true_runs(mask: np.ndarray) -> Int[np.ndarray, "run 2"]:
    """Returns the start and stop of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def breaks_of_each(table: pd.DataFrame) -> list[Breaks]:
    """Returns each preprocessed trial's breaks: a single piece, if it is not interrupted."""
    broken, whole = broken_rows(table), ((Piece(0, int(length), 0, 0),) for length in table["num_samples"])
    return [broken.get(row, Breaks(pieces, pieces)) for row, pieces in enumerate(whole)]


def broken_rows(table: pd.DataFrame) -> dict[int, Breaks]:
    """Returns the breaks of each interrupted trial, by its row."""
    return {row: breaks for row, breaks in enumerate(table.get("breaks", ())) if isinstance(breaks, Breaks)}
