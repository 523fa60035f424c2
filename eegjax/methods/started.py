"""`model.start`: each fold goes on from saved weights."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from eegjax.data.cache import digest
from eegjax.data.exposure import Exposure
from eegjax.data.seen import Seen
from eegjax.data.trials import Note
from eegjax.methods.method import Fitted, Learned, Member, Method, Study, Wrapper
from eegjax.methods.store import Store
from eegjax.splits import Fold

# What a saved model has seen, and a function that returns its weights for a method and a study, with notes.
Offer = tuple[Seen, Callable[[Any, Study], tuple[Learned, list[Note]]]]


@dataclasses.dataclass(frozen=True)
class Started(Wrapper):
    """Gives each fold the first saved model to which the audit has no objection.

    Attributes:
        offers: Reads the saved models' records.
        chosen: The index of each fold's offer, by the fold's name. `prepare` sets it, and `weights` for those indices.
    """

    offers: Callable[[], Sequence[Offer]]
    chosen: Mapping[str, int] = dataclasses.field(default_factory=dict)
    weights: Mapping[int, Learned] = dataclasses.field(default_factory=dict, repr=False)

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        (started, notes), offers = super().prepare(study, folds), self.offers()

        def choose(fold: Fold) -> int:
            objections = (study.audit.objection(fold, Exposure(seen=seen)) for seen, _ in offers)
            return next((index for index, objection in enumerate(objections) if not objection), 0)

        chosen, weights = {fold.name: choose(fold) for fold in folds}, {}
        for index in sorted(set(chosen.values())):
            weights[index], said = offers[index][1](started.models()[0], study)
            notes += said
        return dataclasses.replace(started, chosen=chosen, weights=weights), list(dict.fromkeys(notes))

    def reads(self, study: Study, fold: Fold) -> Exposure:
        seen = self.offers()[self.chosen[fold.name]][0]
        return super().reads(study, fold) | Exposure(seen=seen, causes={"seen": "model.start"})

    def cohorts(self, study: Study, members: Sequence[Member]) -> Iterator[tuple[Method, Sequence[Member]]]:
        return self.method.cohorts(study, self._started(members))

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        return self.method.fit(study, self._started(members), store)

    def _started(self, members: Sequence[Member]) -> list[Member]:
        return [dataclasses.replace(member, start=self.weights[self.chosen[member.fold.name]]) for member in members]


def starts_digest(method: Method) -> str | None:
    """Returns a digest of all the saved weights that a prepared method starts from, or None if there are none."""
    starts = [layer.weights for layer in method.layers() if isinstance(layer, Started)]
    leaves = jax.tree.leaves([weights[index] for index in starts[0] for weights in starts] if starts else [])
    return digest([np.asarray(leaf).tobytes().hex() for leaf in leaves]) if starts else None
