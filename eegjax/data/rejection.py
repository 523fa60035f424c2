"""`data.reject_uv`: dropping the windows in which the EEG swings too far, as it does in a blink or a movement."""

import dataclasses
import functools
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from eegjax.data.breaks import Breaks, Piece, breaks_of_each, broken_rows, true_runs
from eegjax.data.cache import digest
from eegjax.data.targets import keep_trials
from eegjax.data.trials import Note, SignalReader, Trials, describe_trial
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.target import is_labelled

Signal = Float[np.ndarray, "channel time"]


def without_large_windows(trials: Trials, windowing: Windowing, most: float) -> Trials:
    """Returns preprocessed trials without the windows in which a channel spans more than `most` microvolts.

    Their samples are gone too, so they reach no scaling. The other windows keep their numbers and times.
    """
    table, readers, before = trials.table.copy(), list(trials.readers), windowing.counts(trials)
    breaks, after = broken_rows(table), before.copy()
    for row, whole in enumerate(breaks_of_each(table)):
        eeg = readers[row]()[: len(trials.eeg)]
        pieces = tuple(part for piece in whole.pieces for part in _calm_parts(eeg, piece, windowing, most))
        after[row] = len(windowing.starts_in(pieces))
        if 0 < after[row] < before[row]:
            calm = Breaks(pieces, whole.recorded)
            breaks[row], readers[row] = calm.joined(Fraction(1)), functools.partial(_read, readers[row], calm)
            table.loc[row, ["num_samples", "stop"]] = breaks[row].pieces[-1].stop
            table.loc[row, "key"] = digest(table["key"][row], "rejected", pieces)
    table = table.assign(too_large=before - after, breaks=[breaks.get(row) for row in range(len(table))])
    cause, is_lost = f"a channel spans more than data.reject_uv, {most:g} µV", (after == 0) & (before > 0)
    if is_lost.any() and not after.any():
        raise UserError(f"No window is left: in each, {cause}. Raise it, or check the unit and the filters.")
    if (is_hidden := is_lost & ~is_labelled(trials.labels)).any():
        raise UserError(
            f"A submission needs an answer for {describe_trial(table.iloc[is_hidden.argmax()])}, but in each of its "
            f"windows {cause}. Raise it."
        )
    notes = [_count_note(trials, before, after, cause)]
    if is_lost.any():
        notes.append(Note("skipped", "Trials lost all their windows to data.reject_uv.", int(is_lost.sum())))
    trials = dataclasses.replace(trials, table=table, readers=readers).with_notes(*notes)
    return keep_trials(trials, ~is_lost, because=f"in all their windows {cause}")


def _calm_parts(eeg: Signal, piece: Piece, windowing: Windowing, most: float) -> Iterator[Piece]:
    """Yields a piece for each run of windows that are kept. Where windows overlap, two such pieces may."""
    starts = windowing.starts_in([piece]).tolist()
    spans = np.array([np.ptp(eeg[:, start : start + windowing.length], axis=1).max() for start in starts])
    for first, last in true_runs(spans <= most):
        start = starts[first]
        yield Piece(start, starts[last - 1] + windowing.length, piece.time + start - piece.start, piece.origin)


def _read(reader: SignalReader, calm: Breaks) -> Signal:
    return calm.usable(reader())


def _count_note(trials: Trials, before: np.ndarray, after: np.ndarray, cause: str) -> Note:
    def share(chosen: np.ndarray) -> str:
        lost, total = (before - after)[chosen].sum(), before[chosen].sum()
        return f"{lost} of {total} ({lost / max(total, 1):.0%})"

    classes = {name: trials.labels == label for label, name in enumerate(trials.class_names)}
    shares = [f"{name} {share(rows)}" for name, rows in classes.items() if rows.any()]
    counted = ", ".join(shares) if len(shares) > 1 else share(before >= 0)
    return Note("skipped", f"Windows in which {cause}, were left out: {counted}.", int((before - after).sum()))
