"""`train.pretrain_epochs`: a network first learns from the other people, and each person's folds go on from there."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from eegjax.data.cache import digest
from eegjax.data.trials import ID_COLUMNS, Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.progress import progress_bar
from eegjax.splits import Fold
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.cohort import fit
from eegjax.training.devices import Placement
from eegjax.training.learner import Learner
from eegjax.training.member import Member
from eegjax.training.network import NetworkLearner

PRETRAINING = "pretraining"


def pretrained(
    learner: Learner,
    trials: Trials,
    windowing: Windowing,
    members: Sequence[Member],
    epochs: int,
    placement: Placement | None,
    checkpoints: Checkpoints | None,
) -> list[Member]:
    """Returns the members, each to start from a model of its fold's `others`. Those with the same others share one."""
    assert isinstance(learner, NetworkLearner)
    ids = trials.table[ID_COLUMNS].to_numpy()

    def predecessor(member: Member) -> Member:
        rows, labels = member.fold.others, member.fold.labels
        start = [np.abs(own).sum() for own in jax.tree.leaves(member.start)]
        name = f"{PRETRAINING} {digest(ids[rows].tolist(), member.fold.labels_in(trials.table)[rows], start)}"
        return dataclasses.replace(member, fold=Fold(name, rows, rows[:0], rows[:0], labels))

    before = [predecessor(own) for own in members]
    distinct = {own.name: own for own in before}
    # Random weights are not worth keeping, so layers are frozen here only if they were loaded.
    frozen = learner.frozen if members[0].start else ()
    learner = dataclasses.replace(learner, epochs=epochs, cosine_half_period=epochs, frozen=frozen)
    with progress_bar(f"Pretraining {len(distinct)} models", at_once=True) as progress:
        first = list(distinct.values())
        fitted = fit(learner, trials, windowing, first, placement=placement, checkpoints=checkpoints, progress=progress)
    if any(own.diverged_epoch for own in fitted):
        raise UserError("A model diverged while it learned from the other people. Lower train.learning_rate.")
    learned = [own.learned for own in fitted] if checkpoints is None else checkpoints.learned(list(distinct))
    starts = dict(zip(distinct, learned, strict=True))
    return [dataclasses.replace(own, start=starts[earlier.name]) for own, earlier in zip(members, before, strict=True)]
