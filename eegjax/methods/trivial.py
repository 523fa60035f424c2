"""The trivial models, which see no signal: always the commonest class, or each class as often as it occurs."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from eegjax.evaluation.baselines import guess_probabilities
from eegjax.methods.method import Fitted, Member, Method, Study
from eegjax.methods.store import Store

_NEVER = np.float32(-30)  # A finite logit, so that logits can be averaged.


@dataclasses.dataclass(frozen=True)
class Trivial(Method):
    """`majority` or `random`."""

    validates: ClassVar[bool] = True  # So that it has the folds of the networks that it is a baseline for.
    learns: ClassVar[bool] = False

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        counts = study.windowing.counts(study.trials)
        for member in members:
            shares = guess_probabilities(self.name, study.trials, member.fold, study.windowing)
            generator, sides = np.random.default_rng(member.key_data), (member.fold.validation, member.fold.test)
            validation, test = (generator.multinomial(1, shares, counts[rows].sum()) for rows in sides)
            yield Fitted(member.name, np.where(validation, 0, _NEVER), np.where(test, 0, _NEVER))
