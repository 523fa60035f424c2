"""What is known of a trial without its signal, as columns on which a label can be regressed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float

from eegjax.data.trials import MOVEMENT
from eegjax.splits.columns import group_rows
from eegjax.splits.design import Design, Groups, numbered, stimulus_numbers, timeline

# Time is known within a recording. Between files and sessions there is only the order in which they are listed.
TIME, TRIAL_ORDER, SESSION_ORDER = "time", "trial order", "session order"
RATE, PADDING, FLAT, REJECTED = PROPERTIES = ("rate", "padding", "flat channels", "rejected windows")

_WAVES = 32  # Of one sequence. A longer one is also cut into parts of this length, for its short streaks.
_SHARED_WAVES = 4
_ITEMS_PER_WAVE = 4  # Finer shared waves would take any fixed order of cues for drift.


class Covariate(NamedTuple):
    """One thing that a label may lean with, such as the session.

    Attributes:
        basis: Orthonormal columns.
        spread: The variance along each column of an effect whose variance per trial is 1.
        groups: The groups that each have an effect of their own, or None if all trials share one.
        within: The groups whose means it leaves alone, so that those say nothing about it.
        sequences, position: For time and order: each trial's sequence, and its place in it from 0 to 1.
    """

    cause: str
    basis: scipy.sparse.csr_array
    spread: Float[np.ndarray, " column"]
    groups: Groups | None = None
    within: Groups | None = None
    sequences: Groups | None = None
    position: Float[np.ndarray, " trial"] | None = None

    @property
    def is_trend(self) -> bool:
        """Whether it is a course in time that all sequences share."""
        return self.position is not None and self.groups is None


def covariates_of(table: pd.DataFrame, design: Design) -> list[Covariate]:
    """Returns those of the trial table, coarsest first, and then those of the files' properties and of movement."""
    stimuli = stimulus_numbers(table)
    if design.identification:  # There the person is the label, and sessions and time belong to the person.
        groupings, sequences = [("stimulus", stimuli)], []
    else:
        groupings = [(level, design.groups[level]) for level in ("person", "session", "recording")]
        groupings += [("stimulus", stimuli), ("stimulus", numbered(design.groups["person"], stimuli))]
        sequences = list(_of_sequences(table, design))
    distinct: dict[bytes, Covariate] = {}
    for cause, groups in groupings:
        if 0 < groups.max() < len(table) - 1:
            distinct.setdefault(groups.tobytes(), of_groups(cause, groups))
    measured = (*_of_properties(table), *_of_movement(table, design))
    return [found for found in (*distinct.values(), *sequences, *measured) if len(found.spread)]


def of_groups(cause: str, groups: Groups) -> Covariate:
    """Returns the covariate that gives each group an offset of its own."""
    sizes = np.bincount(groups)
    basis = scipy.sparse.csr_array((sizes[groups] ** -0.5, (np.arange(len(groups)), groups)))
    return Covariate(cause, basis, sizes.astype(float), groups)


def of_columns(cause: str, columns: Float[np.ndarray, "trial column"]) -> Covariate:
    """Returns the covariate that is linear in these columns."""
    basis, spread = _orthonormal(columns)
    return Covariate(cause, scipy.sparse.csr_array(basis), spread)


def _of_sequences(table: pd.DataFrame, design: Design) -> Iterator[Covariate]:
    groups, rows = design.groups, np.arange(len(table))
    # Epochs and arrays are often sorted by class, so that their order is a listing too.
    is_timed = "onset" in table and "timeline" not in table
    in_time = np.argsort(timeline(table)[1], kind="stable")
    for cause, items, sequences, order in (
        (SESSION_ORDER, groups["session"], groups["person"], rows),
        (TRIAL_ORDER, groups["recording"], groups["session"], rows),
        (TIME if is_timed else TRIAL_ORDER, groups["trial"], groups["recording"], in_time),
    ):
        ranks, lengths = np.zeros(len(rows), int), np.zeros(len(rows), int)
        for members in group_rows(sequences, order).values():
            ranks[members] = pd.factorize(items[members])[0]
            lengths[members] = ranks[members].max() + 1
        if lengths.max() < 2:
            continue
        position, courses = (ranks + 0.5) / lengths, []
        if len(np.unique(sequences[lengths > 1])) > 1:
            count = np.clip(int(np.median(lengths[lengths > 1])) // _ITEMS_PER_WAVE, 1, _SHARED_WAVES)
            courses.append(of_columns(cause, _waves(position, count) * (lengths[:, None] > np.arange(1, count + 1))))
        courses.append(_drift(cause, ranks, sequences)._replace(groups=sequences))
        if lengths.max() > _WAVES:
            parts = numbered(sequences, ranks // _WAVES)
            courses.append(_drift(cause, ranks % _WAVES, parts)._replace(groups=sequences))
        yield from (course._replace(sequences=sequences, position=position) for course in courses)


def _drift(cause: str, ranks: np.ndarray, sequences: Groups) -> Covariate:
    """Returns the covariate of a random walk in each sequence."""
    blocks, spreads, members = [], [], list(group_rows(sequences, np.arange(len(ranks))).values())
    for rows in members:
        length = ranks[rows].max() + 1
        count = min(length - 1, _WAVES) * (length >= _ITEMS_PER_WAVE)
        block, spread = _orthonormal(_waves((ranks[rows] + 0.5) / length, count))
        blocks.append(scipy.sparse.coo_array(block))
        spreads.append(spread)
    basis = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
    return Covariate(
        cause, basis[np.argsort(np.concatenate(members))], np.concatenate(spreads), within=numbered(sequences)
    )


def _waves(position: Float[np.ndarray, " trial"], count: int) -> Float[np.ndarray, "trial wave"]:
    """Returns the slowest cosines, each as large as it is in a random walk."""
    frequencies = np.arange(1, count + 1)
    return np.cos(np.pi * position[:, None] * frequencies) / frequencies


def _of_properties(table: pd.DataFrame) -> Iterator[Covariate]:
    if "padding" not in table:
        return
    # A rate that is estimated from time stamps differs a little from file to file.
    yield of_columns(RATE, pd.get_dummies(np.log(table["recorded_sfreq"]).mul(100).round()).to_numpy(float))
    flat = table["flat"].str.get_dummies(" ").to_numpy(float)
    yield of_columns(FLAT, np.column_stack([flat, flat.any(1)]))
    for cause, shares in ((PADDING, table["padding"]), (REJECTED, table["rejected"])):
        yield of_columns(cause, np.column_stack([shares, shares > 0]))


def _of_movement(table: pd.DataFrame, design: Design) -> Iterator[Covariate]:
    """People wear a sensor differently, so a trial's movement also counts as it differs from the person's usual."""
    if MOVEMENT not in table:
        return
    columns = pd.DataFrame(table[MOVEMENT].tolist())
    if not design.is_trait and not design.identification:
        columns = pd.concat([columns, columns - columns.groupby(design.groups["person"]).transform("mean")], axis=1)
    spread = columns.std()
    scaled = (columns - columns.mean()) / spread.where(spread > 1e-6 * columns.abs().max())
    yield of_columns(MOVEMENT, scaled.fillna(0).to_numpy())


def _orthonormal(columns: Float[np.ndarray, "trial column"]) -> tuple[np.ndarray, np.ndarray]:
    basis, sizes, _ = np.linalg.svd(columns - columns.mean(0), full_matrices=False)
    variances = np.square(sizes[sizes > 1e-8])
    return basis[:, : len(variances)], variances / variances.sum() * len(columns)
