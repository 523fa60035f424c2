"""The features of the body's signals as further channels of the trials, on one clock with any EEG."""

import dataclasses
import functools
import importlib.metadata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eegjax.data.body.measures import VERSION, feature_names, measured
from eegjax.data.body.sensors import MOTION, BodyChannel, kind_of_feature
from eegjax.data.cache import digest
from eegjax.data.derived import derive
from eegjax.data.scaling import mean_of_present
from eegjax.data.targets import keep_trials
from eegjax.data.trials import BODY, MOVEMENT, Note, SignalReader, Trials
from eegjax.errors import UserError, first_few
from eegjax.progress import Progress

BODY_SFREQ = 1.0  # The clock of trials without EEG.

_STEP_SFREQ = 4  # Features are computed and cached at this rate.
_NOTABLY_MISSING = 0.2


class Part(NamedTuple):
    """A continuous part of a trial: where it lay before the crop, in seconds, and its samples on the clock."""

    start: float
    stop: float
    num_samples: int


def with_body_features(
    trials: Trials, *, window_seconds: float, motion_is_input: bool, progress: Progress | None = None
) -> Trials:
    """Returns preprocessed trials with the features of their column `BODY` after their EEG.

    Unless it is an input, movement goes to the column `MOVEMENT` instead, for the controls.
    """
    bodies, parts, sfreq = trials.table[BODY], trials.table["parts"], trials.sfreq
    needs = {name: seconds for body in bodies for channel in body for name, seconds in feature_names(channel).items()}
    names, libraries = list(needs), [VERSION, importlib.metadata.version("neurokit2")]
    steps = derive(
        dataclasses.replace(trials, ch_names=tuple(names)),
        lambda row: np.hstack([_of_part(bodies[row], part, names, sfreq) for part in parts[row]]),
        identities=[("body", libraries, names)] * len(trials),
        lengths=np.array([sum(_num_steps(part, sfreq) for part in of_trial) for of_trial in parts]),
        progress=progress,
    )
    control = [name for name in names if kind_of_feature(name) == MOTION and not motion_is_input]
    short = {name: seconds for name, seconds in needs.items() if seconds > window_seconds}
    if not (inputs := [name for name in names if name not in (*control, *short)]):
        raise UserError(
            f"No feature of these signals can be measured in {window_seconds:g} s. Raise data.window_seconds to "
            f"{min(short.values()):g} or more."
        )
    picks = [names.index(name) for name in inputs]
    table = trials.table.drop(columns=[BODY, "parts"]).assign(key=[digest(key, picks) for key in steps.table["key"]])
    if control:
        rows = [names.index(name) for name in control]
        table[MOVEMENT] = [tuple(mean_of_present(read()[rows]).tolist()) for read in steps.readers]
    notes = [*_short_notes(short, window_seconds), *_missing_notes(steps, inputs, picks)]
    readers = [
        functools.partial(_read, eeg if trials.ch_names else None, body, picks, of_trial, sfreq)
        for eeg, body, of_trial in zip(trials.readers, steps.readers, parts, strict=True)
    ]
    ch_names, waves = (*trials.ch_names, *inputs), trials.ch_names
    joined = dataclasses.replace(trials, table=table, readers=readers, ch_names=ch_names, features=True, waves=waves)
    return joined.with_notes(*notes)


def without_brief_trials(trials: Trials, start_seconds: float) -> Trials:
    """Drops the trials that would not have two steps on the clock without EEG, such as that of a double press."""
    table = trials.table
    is_brief = ((table["stop"] - table["start"]) / table["sfreq"] - start_seconds < 2 / BODY_SFREQ).to_numpy()
    if is_brief.all() or not is_brief.any():
        return trials
    note = Note("skipped", f"Trials of less than {2 / BODY_SFREQ:g} s were left out.", int(is_brief.sum()))
    return keep_trials(trials.with_notes(note), ~is_brief, because="all their trials are that short")


def _num_steps(part: Part, sfreq: float) -> int:
    return max(round(part.num_samples / sfreq * _STEP_SFREQ), 1)


def _of_part(body: Sequence[BodyChannel], part: Part, names: list[str], sfreq: float) -> np.ndarray:
    times = (np.arange(_num_steps(part, sfreq)) + 0.5) / _STEP_SFREQ
    features = np.full((len(names), len(times)), np.nan)
    for channel in body:
        features[list(map(names.index, feature_names(channel)))] = measured(channel, part.start, part.stop, times)
    return features


def _read(
    eeg: SignalReader | None, body: SignalReader, picks: list[int], parts: Sequence[Part], sfreq: float
) -> Float[np.ndarray, "channel time"]:
    """Without EEG, the steps are averaged to the slower clock. With it, each is held for as long as it lasts."""
    steps = body()[picks]
    if eeg is None:
        return mean_of_present(steps.reshape(len(picks), -1, round(_STEP_SFREQ / sfreq))).astype(np.float32)
    edges = np.cumsum([0, *(_num_steps(part, sfreq) for part in parts)])
    held = [
        np.minimum(first + ((np.arange(part.num_samples) + 0.5) * _STEP_SFREQ / sfreq).astype(int), last - 1)
        for part, first, last in zip(parts, edges, edges[1:], strict=False)
    ]
    return np.vstack([eeg(), steps[:, np.concatenate(held)]])


def _short_notes(short: dict[str, float], window_seconds: float) -> Iterator[Note]:
    for needed in sorted(set(short.values())):
        names = [name for name, seconds in short.items() if seconds == needed]
        message = f"Features that need windows of {needed:g} s, not {window_seconds:g} s, were left out"
        yield Note("skipped", f"{message}: {', '.join(names)}.", len(names))


def _missing_notes(steps: Trials, inputs: Sequence[str], picks: list[int]) -> Iterator[Note]:
    """Says of each signal how often not even one of its features could be measured."""
    kinds, table = np.array(list(map(kind_of_feature, inputs))), steps.table
    for kind in dict.fromkeys(kinds.tolist()):
        rows = np.array(picks)[kinds == kind]
        missing = table.assign(missing=[np.isnan(read()[rows]).all(0).sum() for read in steps.readers])
        totals = missing.groupby("subject", sort=False)[["missing", "num_samples"]].sum()
        shares = (totals["missing"] / totals["num_samples"]).sort_values(ascending=False, kind="stable")
        if len(shares := shares[shares >= _NOTABLY_MISSING]):
            people = first_few([f"{person} ({share:.0%})" for person, share in shares.items()], 5)
            overall = totals["missing"].sum() / totals["num_samples"].sum()
            message = f"The {kind} gives no feature for {overall:.0%} of the time, through noise or lost contact"
            yield Note("missing", f"{message}, most for the subjects {people}.", len(shares))
