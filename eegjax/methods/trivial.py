"""The trivial models, which see no signal: always the commonest class or the mean, or any label by chance."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from eegjax.methods.method import Fitted, Member, Method, Study
from eegjax.methods.store import Store


@dataclasses.dataclass(frozen=True)
class Trivial(Method):
    """`majority` or `random`."""

    validates: ClassVar[bool] = True  # So that it has the folds of the networks that it is a baseline for.
    learns: ClassVar[bool] = False

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        trials, counts = study.trials, study.windowing.counts(study.trials)
        for member in members:
            fold, generator = member.fold, np.random.default_rng(member.key_data)
            labels = fold.labels_in(trials.table)[fold.labelled].repeat(counts[fold.labelled])
            sizes = (counts[rows].sum() for rows in (fold.validation, fold.test))
            validation, test = (trials.target.guessed(self.name, labels, size, generator) for size in sizes)
            yield Fitted(member.name, validation, test)
