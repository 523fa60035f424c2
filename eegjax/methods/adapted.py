"""`model.adapt`: a model takes its statistics from each session, which reads that session's signal but no label.

The default model subtracts the session's mean features. A network is trained on batches of one session each, so its
batch norms need no change; to classify, their running statistics are replaced by those of the session.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from eegjax.data.adaptation import session_numbers, whole_sessions
from eegjax.data.exposure import Exposure
from eegjax.data.windows import Windows, read_windows
from eegjax.methods.experts.stacking import Experts
from eegjax.methods.method import Fitted, Learned, Logits, Member, Method, Study, Wrapper
from eegjax.methods.module_method import BATCH, compiled
from eegjax.methods.network.feed import Feed
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.store import Store
from eegjax.models import calling
from eegjax.models.base import EEG, EEGModel
from eegjax.splits import Fold
from eegjax.target.numbers import SCALE


@dataclasses.dataclass(frozen=True)
class Adapted(Wrapper):
    """Wraps a `NetworkMethod` with batch norms, or `Experts`."""

    def reads(self, study: Study, fold: Fold) -> Exposure:
        sessions = whole_sessions(study.design.groups["session"], fold.rows)
        adapting = Exposure(unlabelled=sessions, removes_means=True, causes={"unlabelled": "model.adapt"})
        return super().reads(study, fold) | adapting

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        return self._by_session.fit(study, members, store)

    def layers(self) -> list[Method]:
        return [self, self._by_session]

    def predict(self, learned: Learned, x: np.ndarray, reference: np.ndarray | None = None) -> Logits:
        return self.method.predict(learned if reference is None else self.calibrated(learned, reference), x)

    def calibrated(self, learned: Learned, reference: np.ndarray) -> Learned:
        """Returns what was learned, with the statistics of these windows of one session."""
        method, x = self.method.with_inputs(reference)
        if isinstance(method, Experts):
            return learned | {"variables": method.module.calibrated(learned["variables"], x)}
        assert isinstance(method, NetworkMethod)
        # Windows are dealt to the batches by their power, so the result does not depend on their order.
        order, count = np.argsort(x.var(2).sum(1), kind="stable"), -(-len(x) // BATCH)
        measure, network = compiled(_batch_statistics, jax.default_backend()), method.on_this_device()
        batches = (order[first::count] for first in range(count))
        measured = [measure(network, learned, x[np.resize(rows, BATCH)], len(rows)) for rows in batches]
        statistics = jax.tree.map(lambda *values: np.mean(values, axis=0), *measured)
        return learned | {"variables": learned["variables"] | {"batch_stats": statistics}}

    @property
    def _by_session(self) -> Method:
        if isinstance(self.method, Experts):
            return dataclasses.replace(self.method, strata=session_numbers)
        assert isinstance(self.method, NetworkMethod)
        return dataclasses.replace(self.method, arrange=_batches_within_sessions, classify=_classify_by_session)


def can_adapt(module: Any) -> bool:
    """Returns whether a module, or its class, can take its statistics from each session. A user's `adapt` may not."""
    return issubclass(module if isinstance(module, type) else type(module), EEGModel) and hasattr(module, "adapt")


def _batch_statistics(network: NetworkMethod, learned: Learned, x: EEG, count: Array) -> calling.Variables:
    valid = count > np.arange(BATCH)
    with jax.default_matmul_precision(network.precision):
        return calling.batch_statistics(network.module, learned["variables"], network.scale(learned, x), valid)


def _batches_within_sessions(
    windows: Windows, sessions: Int[np.ndarray, " trial"], batch_size: int, generator: np.random.Generator
) -> Windows:
    """Returns shuffled batches of one session each. Each session's last batch is padded by repeating windows."""
    of_window = sessions[windows.rows]
    # In the order of appearance, because a session's number depends on what else the table holds.
    places = [np.flatnonzero(of_window == session) for session in dict.fromkeys(of_window.tolist())]
    batches = np.concatenate([np.resize(rows, (-(-len(rows) // batch_size), batch_size)) for rows in places])
    return windows.select(generator.permutation(batches).ravel())


def _classify_by_session(network: NetworkMethod, learned: Learned, feed: Feed, member: Member, side: str) -> Logits:
    """Returns the logits of the `validation` or `test` windows. Test trials are read only for the second."""
    learned = {key: value for key, value in learned.items() if key != SCALE}  # As in the usual pass, that comes later.
    trials, windowing, windows = feed.trials, feed.windowing, feed.windows(member, side)
    readable = np.arange(len(trials)) if side == "test" else np.sort(member.fold.labelled)
    read = functools.partial(read_windows, trials, length=windowing.length)
    logits = np.zeros((len(windows), network.num_classes), np.float32)
    for session in np.unique(of_window := feed.sessions[windows.rows]):
        whole = windowing.cut(trials, readable[feed.sessions[readable] == session])
        x, reference = read(windows.select(of_window == session)), read(whole)
        logits[of_window == session] = Adapted(network).predict(learned, x, reference)
    return logits
