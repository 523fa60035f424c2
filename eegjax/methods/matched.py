"""`train.adaptation`: a network is trained to embed a new person's unlabelled windows as it does the labelled ones.

Each step takes as many of the fold's test windows as training windows, in one batch, so batch norms see both. What is
learned is an ordinary network, without anything that was added to train it.

Ganin et al., "Domain-adversarial training of neural networks", JMLR 17, 2016. Long, Cao, Wang and Jordan, "Learning
transferable features with deep adaptation networks", ICML, 2015; here only the last layer's input is matched, and the
kernels have equal weights.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.data.exposure import Exposure
from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing, Windows
from eegjax.errors import UserError
from eegjax.methods.method import Fitted, Member, Method, Study, Wrapper
from eegjax.methods.module_method import ModuleMethod
from eegjax.methods.network import domains
from eegjax.methods.network.feed import Batches, Feed
from eegjax.methods.network.gather import Signal
from eegjax.methods.network.losses import Batch
from eegjax.methods.network.steps import Constants, State
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.store import Store
from eegjax.models.base import EEG, OneHot
from eegjax.models.calling import Variables
from eegjax.models.registry import training_shapes
from eegjax.splits import Fold

ADAPTATIONS = ("adversarial", "mmd")

_ADVERSARY = "adversary"  # Its collection among the variables, so that checkpoints hold it.


@dataclasses.dataclass(frozen=True)
class Matched(Wrapper):
    """Wraps a `NetworkMethod`.

    Attributes:
        adaptation: One of `ADAPTATIONS`.
        adaptation_weight: Of that term in the loss, once it has ramped up.
    """

    adaptation: str
    adaptation_weight: float = 1.0

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        sessions = study.design.groups["session"]
        for fold in folds:
            if not len(fold.test):
                raise UserError(
                    "train.adaptation trains for the people whom a fold tests, and a final model has none. Unset it. "
                    "With model.adapt, a saved model adapts to each new person."
                )
            if np.isin(sessions[fold.test], sessions[fold.labelled]).any():
                raise UserError(
                    f"train.adaptation is for new people or sessions, and fold {fold.name!r} trains on a session that "
                    "it tests. Unset it, or use a protocol such as loso or cross_session."
                )
        matched, notes = super().prepare(study, folds)
        matched._in_pairs.embedding_size()  # It refuses a network without an embedding.
        return matched, notes

    def reads(self, study: Study, fold: Fold) -> Exposure:
        causes = {"unlabelled": "train.adaptation"}
        matching = Exposure(unlabelled=fold.test, changes_training=True, removes_means=True, causes=causes)
        return super().reads(study, fold) | matching

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        return self._in_pairs.fit(study, members, store)

    def layers(self) -> list[Method]:
        return [self, self._in_pairs]

    @functools.cached_property
    def _in_pairs(self) -> "_InPairs":
        assert isinstance(self.method, NetworkMethod)
        settings = {field.name: getattr(self.method, field.name) for field in dataclasses.fields(self.method)}
        settings["batch_size"] *= 2
        return _InPairs(**settings, adaptation=self.adaptation, adaptation_weight=self.adaptation_weight)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _InPairs(NetworkMethod):
    """In its training batches, each labelled window is followed by an unlabelled one. `batch_size` counts both."""

    adaptation: str
    adaptation_weight: float

    __hash__ = ModuleMethod.__hash__

    def on_devices(self, study: Study, members: Sequence[Member]) -> tuple[Self, Feed]:
        return super().on_devices(study, [_without_test_labels(member, study.trials) for member in members])

    def embedding_size(self) -> int:
        return training_shapes(self.module, self.window_shape, 2, embeds=True).embedding.shape[1]

    def init(self, constants: Constants) -> State:
        state = super().init(constants)
        if self.adaptation != "adversarial":
            return state
        key = jax.random.fold_in(jax.random.wrap_key_data(constants.key_data, impl="threefry2x32"), 2)
        variables = state.variables | {_ADVERSARY: domains.new_adversary(key, self.embedding_size())}
        return state._replace(variables=variables, best=state.best._replace(variables=variables))

    def class_weights(self, labels: np.ndarray, num_classes: int) -> np.ndarray:
        return super().class_weights(labels[::2], num_classes)

    def precomputes(self, feed: Feed) -> bool:
        return False  # Each epoch has other unlabelled windows.

    def epoch_size(self, window_counts: np.ndarray) -> int:
        return 2 * self._of_labelled.epoch_size(window_counts)

    @property
    def _splits_batches(self) -> bool:
        return False  # The discrepancy and the adversary take the whole batch.

    @property
    def _of_labelled(self) -> NetworkMethod:
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(NetworkMethod)}
        settings["batch_size"] //= 2
        return NetworkMethod(**settings)

    def _finished(self, fitted: Fitted) -> Fitted:
        variables = {name: part for name, part in fitted.learned["variables"].items() if name != _ADVERSARY}
        return super()._finished(dataclasses.replace(fitted, learned=fitted.learned | {"variables": variables}))

    def _draw(self, trials: Trials, windowing: Windowing, sessions: np.ndarray, member: Member, epoch: int) -> Windows:
        labelled = self._of_labelled._draw(trials, windowing, sessions, member, epoch)
        generator = np.random.default_rng([*member.key_data, epoch, 1])
        new = windowing.cut(trials, member.fold.test).shuffled(len(labelled), generator)
        pairs = (labelled.rows, new.rows), (labelled.starts, new.starts)
        return Windows(*(np.stack(pair, axis=1).ravel() for pair in pairs))

    def _examples(self, signal: Signal, constants: Constants, batch: Batches, key: Array) -> tuple[EEG, OneHot]:
        """Unlabelled windows are augmented too, or that would give them away, but not in the ways that need a label."""
        labelled, new = (Batches._make([*(field[first::2] for field in batch[:-1]), batch.used]) for first in (0, 1))
        without_labels = dataclasses.replace(self.augmentation, blend=0.0, mixup=0.0)
        of_new = dataclasses.replace(self._of_labelled, augmentation=without_labels)
        x, targets = self._of_labelled._examples(signal, constants, labelled, key)
        other, _ = of_new._examples(signal, constants, new, jax.random.fold_in(key, 3))
        return jnp.stack([x, other], axis=1).reshape(-1, *x.shape[1:]), targets

    def _loss(
        self, constants: Constants, variables: Variables, x: EEG, targets: OneHot, known: Batch, key: Array, count: Any
    ) -> tuple[Array, Variables]:
        of_network = {name: part for name, part in variables.items() if name != _ADVERSARY}
        result = self._training_pass(of_network, x, known.valid, key, embeds=True)
        leaves, structure = jax.tree.flatten(result.outputs)
        leaves = [leaf[::2] if has_rows else leaf for leaf, has_rows in zip(leaves, self.has_rows, strict=True)]
        sown = jax.tree.map(lambda values: values[::2] if jnp.ndim(values) else values, result.losses)
        labelled = result._replace(outputs=jax.tree.unflatten(structure, leaves), losses=sown)
        known = Batch._make([*(column[::2] for column in known[:-1]), known.progress])
        loss = self._loss_of_pass(constants, labelled, targets, known, count // 2)

        pairs, statistics = result.embedding.reshape(len(targets), 2, -1).astype(jnp.float32), result.statistics
        if self.adaptation == "mmd":
            apart = domains.discrepancy(pairs, known.valid)
        else:
            apart, statistics[_ADVERSARY] = domains.contest(variables[_ADVERSARY], pairs, known.valid)
        # Only its gradient counts, so that the recorded loss stays that of the labels.
        apart -= jax.lax.stop_gradient(apart)
        return loss + self.adaptation_weight * domains.ramp(known.progress) * apart, statistics


def _without_test_labels(member: Member, trials: Trials) -> Member:
    """Returns the member with a training trial's label in place of each test trial's, which thus reaches no device."""
    labels = member.fold.labels_in(trials.table).copy()
    labels[member.fold.test] = labels[member.fold.train[0]]
    return dataclasses.replace(member, fold=dataclasses.replace(member.fold, labels=labels))
