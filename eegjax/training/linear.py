"""Solving the convex models: the folds side by side on the devices, each to convergence."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing, Windows
from eegjax.models import calling, solvers
from eegjax.models.calling import Variables
from eegjax.models.convex import ConvexModel, Tangent
from eegjax.models.log_features import ShrinkageLDA
from eegjax.progress import Progress
from eegjax.training.balance import class_weights
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.devices import Layout, choose_layout
from eegjax.training.feed import Feed
from eegjax.training.member import Member, Outcome
from eegjax.training.network import Batches, Signal, gather_windows

# A fold's features are solved in one piece. The limit is fixed, so that a result does not depend on the machine.
MAX_TRAINING_VALUES = 150_000_000
_PREDICTED_AT_ONCE = 1024


def solve_folds(
    model: ConvexModel,
    trials: Trials,
    members: Sequence[Member],
    *,
    windowing: Windowing,
    balance_classes: bool = False,
    width: int | None = None,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> tuple[list[Outcome], list[Note]]:
    """Returns each member's outcome, from trials of the model's features. With checkpoints, the weights stay there."""
    if isinstance(model, Tangent):
        width = 1  # `vmap` would batch its eigendecompositions, which can deadlock.
    # A line search stalls in float32, and not every accelerator has float64.
    layout = choose_layout(len(members), width=width, devices=jax.local_devices(backend="cpu"))
    layout = dataclasses.replace(layout, streamed=True)
    feed = Feed(trials, layout, length=windowing.length, capacity=0, stepwise=True)
    fit, predict = _lift(model, windowing.length, layout)

    counts = windowing.counts(trials.table["num_samples"].to_numpy())
    sizes = np.array(
        [[counts[rows].sum() for rows in (own.fold.train, own.fold.validation, own.fold.test)] for own in members]
    )
    most = min(sizes[:, 0].max(), MAX_TRAINING_VALUES // (len(trials.ch_names) * windowing.length))
    at_once = int(np.clip(sizes[:, 1:].max(), 1, _PREDICTED_AT_ONCE))

    def logits(variables: Variables, group: Sequence[Member], side: str) -> list[np.ndarray]:
        windows = [windowing.cut(trials, getattr(member.fold, side)) for member in group]
        chunks = feed.chunks(windows, steps=-(-max(map(len, windows)) // at_once), batch_size=at_once)
        parts = [layout.fetch(predict(signal, variables, batches)) for signal, batches in chunks]
        whole = np.concatenate([np.empty((layout.size, 0, model.num_classes)), *parts], axis=1, dtype=np.float32)
        return [whole[slot, : len(own)] for slot, own in enumerate(windows)]

    def solve_group(group: Sequence[Member]) -> Iterator[Outcome]:
        windows = [_thinned(windowing.cut(trials, member.fold.train), most) for member in group]
        labels = [member.fold.labels_in(trials.table) for member in group]
        weights = [
            class_weights(of_rows[own.rows], model.num_classes) if balance_classes else np.ones(model.num_classes)
            for of_rows, own in zip(labels, windows, strict=True)
        ]
        with jax.enable_x64(True):
            signal, batches = next(feed.chunks(windows, steps=1, batch_size=most, labels=labels))
            variables, converged = fit(signal, batches, layout.stack(weights))
            validation, test = (logits(variables, group, side) for side in ("validation", "test"))
        variables, converged = layout.fetch((variables, converged))
        for slot in range(len(group)):
            fitted = {"variables": jax.tree.map(operator.itemgetter(slot), variables)}
            yield Outcome(validation[slot], test[slot], fitted, converged=bool(converged[slot]))

    outcomes = checkpoints.outcomes(members) if checkpoints else {}
    groups = [own for group in layout.split(members) if (own := [m for m in group if m.name not in outcomes])]
    unsaved: list[Member] = []
    for number, group in enumerate(groups, start=1):
        outcomes.update(zip((member.name for member in group), solve_group(group), strict=True))
        unsaved += group
        # Solving a group can take less time than saving it, so several are saved together.
        if checkpoints and (number == len(groups) or checkpoints.is_due()):
            checkpoints.save_outcomes(unsaved, [outcomes[member.name] for member in unsaved])
            outcomes |= {member.name: dataclasses.replace(outcomes[member.name], fitted={}) for member in unsaved}
            unsaved = []
        if progress is not None:
            progress(number, len(groups))
    thinned = int((sizes[:, 0] > most).sum())
    note = Note("skipped", f"To fit in memory, convex models were solved on {most:,} evenly spaced windows.", thinned)
    return [outcomes[member.name] for member in members], [note] if thinned else []


@functools.lru_cache(maxsize=16)
def _lift(model: ConvexModel, length: int, layout: Layout) -> tuple[Callable[..., Any], ...]:
    return tuple(layout.lift(functools.partial(function, model, length), shared=1) for function in (_fit, _predict))


def _thinned(windows: Windows, most: int) -> Windows:
    return windows if len(windows) <= most else windows.select(np.arange(most) * len(windows) // most)


def _features(signal: Signal, batches: Batches, length: int) -> Array:
    return gather_windows(signal, batches.starts[0], length).swapaxes(1, 2).astype(float)


def _fit(
    model: ConvexModel, length: int, signal: Signal, batches: Batches, per_class: Array
) -> tuple[Variables, Array]:
    x, valid = _features(signal, batches, length), batches.valid[0]
    vectors, statistics = model.apply({}, x, train=True, valid=valid, method="embed", mutable=True)
    targets = jax.nn.one_hot(batches.labels[0], model.num_classes)
    weights = valid * (targets @ per_class)
    if isinstance(model, ShrinkageLDA):
        classifier, converged = solvers.discriminant(vectors, targets, weights, model.shrinkage)
    else:
        classifier, converged = solvers.logistic_regression(vectors, targets, weights, model.inverse_regularization)
    return {**statistics, "params": {"classifier": classifier}}, converged


def _predict(model: ConvexModel, length: int, signal: Signal, variables: Variables, batches: Batches) -> Array:
    return calling.infer(model, variables, _features(signal, batches, length))
