"""`train.pretrain_epochs`: a model first learns from the other people, and each fold goes on from there."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Self

import jax
import numpy as np

from eegjax.data.cache import digest
from eegjax.data.exposure import Exposure
from eegjax.data.trials import ID_COLUMNS, Note
from eegjax.errors import UserError
from eegjax.methods.method import Fitted, Member, Method, Study, Wrapper
from eegjax.methods.store import Store
from eegjax.splits import Fold
from eegjax.target import is_labelled


@dataclasses.dataclass(frozen=True)
class Pretrained(Wrapper):
    """`method` starts from what `first` learns. Folds that leave the same people share one pretrained model."""

    first: Method

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        pretrained, notes = super().prepare(study, folds)
        return dataclasses.replace(pretrained, first=self.first.prepare(study, folds)[0]), notes

    def reads(self, study: Study, fold: Fold) -> Exposure:
        pretraining = self.first.reads(study, _other_people(study, fold))
        return super().reads(study, fold) | pretraining | Exposure(causes={"labelled": "train.pretrain_epochs"})

    def cohorts(self, study: Study, members: Sequence[Member]) -> Iterator[tuple[Method, Sequence[Member]]]:
        yield self.first, list({member.name: member for member in _predecessors(study, members).values()}.values())
        yield self.method, members

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        predecessors = _predecessors(study, members)
        distinct = {member.name: member for member in predecessors.values()}
        if any(fitted.diverged_epoch for fitted in store.fit(self.first, study, list(distinct.values()))):
            raise UserError("A model diverged while it learned from the other people. Lower train.learning_rate.")
        starts = dict(zip(distinct, store.learned(list(distinct)), strict=True))
        started = [dataclasses.replace(member, start=starts[predecessors[member.name].name]) for member in members]
        return self.method.fit(study, started, store)


def _predecessors(study: Study, members: Sequence[Member]) -> dict[str, Member]:
    """Returns the member that each one starts from, by the name of the later."""
    ids = study.trials.table[ID_COLUMNS].to_numpy()

    def predecessor(member: Member) -> Member:
        fold, start = _other_people(study, member.fold), jax.tree.leaves(member.start)
        labels, sizes = fold.labels_in(study.trials.table)[fold.train], [np.abs(leaf).sum() for leaf in start]
        name = f"pretraining {digest(ids[fold.train].tolist(), labels, sizes)}"
        return dataclasses.replace(member, fold=dataclasses.replace(fold, name=name))

    return {member.name: predecessor(member) for member in members}


def _other_people(study: Study, fold: Fold) -> Fold:
    """Returns a fold that trains on everyone who is in no part of this one, but not on a stimulus that it holds out."""
    if not len(fold.test):
        raise UserError(
            "A final model learns from everybody at once, so train.pretrain_epochs does not apply. Set it to 0. "
            "If the model has a work directory, give it another."
        )
    people = study.design.groups["person"]
    taken = np.isin(people, people[fold.rows]) | study.audit.held_out_by(fold)
    if not len(rows := np.flatnonzero(~taken & is_labelled(study.trials.labels))):
        raise UserError(
            f"train.pretrain_epochs needs people who are in no part of a fold, and fold {fold.name!r} leaves none. "
            "It suits protocols with a model for each person, such as loto or cross_session. Set it to 0."
        )
    return Fold("other people", rows, rows[:0], rows[:0], fold.labels)
