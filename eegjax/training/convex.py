"""Solving the convex models: the folds side by side on the devices, each to convergence."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.models import calling
from eegjax.models.convex import ConvexModel, Tangent
from eegjax.progress import Report
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.devices import choose_layout
from eegjax.training.feed import Feed, signal_capacity
from eegjax.training.member import Member, Outcome
from eegjax.training.step import Batches, Signal, gather_windows

_TOLERANCE, _MAX_ITERATIONS = 1e-6, 10_000
_SIDES = ("train", "validation", "test")


def solve_folds(
    model: ConvexModel,
    trials: Trials,
    members: Sequence[Member],
    *,
    windowing: Windowing,
    width: int | None = None,
    progress: Report | None = None,
    checkpoints: Checkpoints | None = None,
) -> list[Outcome]:
    """Returns each member's outcome, from trials of the model's features. With checkpoints, the weights stay there."""
    if isinstance(model, Tangent):
        width = 1  # `vmap` would batch its eigendecompositions, which can deadlock.
    # A line search stalls in float32, and not every accelerator has float64.
    layout = choose_layout(len(members), width=width, devices=jax.local_devices(backend="cpu"))
    feed = Feed(trials, layout, length=windowing.length, capacity=signal_capacity(trials, members, layout.width))
    counts = windowing.counts(trials.table["num_samples"].to_numpy())
    sizes = {side: max(1, *(counts[getattr(member.fold, side)].sum() for member in members)) for side in _SIDES}
    solve = layout.lift(functools.partial(_fit_and_predict, model, windowing.length), shared=1)

    def solve_group(group: Sequence[Member]) -> Iterator[Outcome]:
        feed.load(group)
        labels = [member.fold.labels_in(trials.table) for member in group]
        windows = {side: [windowing.cut(trials, getattr(member.fold, side)) for member in group] for side in _SIDES}
        signals, batches = zip(
            *(
                next(feed.chunks(windows[s], steps=1, batch_size=sizes[s], labels=labels if s == "train" else ()))
                for s in _SIDES
            ),
            strict=True,
        )
        with jax.enable_x64(True):
            variables, converged, validation, test = layout.fetch(solve(signals[0], *batches))
        for slot in range(len(group)):
            yield Outcome(
                validation_logits=validation[slot, : len(windows["validation"][slot])].astype(np.float32),
                test_logits=test[slot, : len(windows["test"][slot])].astype(np.float32),
                fitted={"variables": jax.tree.map(operator.itemgetter(slot), variables)},
                converged=bool(converged[slot]),
            )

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
    return [outcomes[member.name] for member in members]


def _fit_and_predict(model: ConvexModel, length: int, signal: Signal, train: Batches, *held_out: Batches) -> tuple:
    def windows(batches: Batches) -> Array:
        return gather_windows(signal, batches.starts[0], length).swapaxes(1, 2).astype(float)

    valid = train.valid[0]
    vectors, statistics = model.apply({}, windows(train), train=True, valid=valid, method="embed", mutable=True)
    targets = jax.nn.one_hot(train.labels[0], model.num_classes)
    classifier, converged = _logistic_regression(vectors, targets, valid, model.inverse_regularization)
    variables = {**statistics, "params": {"classifier": classifier}}
    return variables, converged, *(calling.infer(model, variables, windows(own)) for own in held_out)


def _logistic_regression(
    x: Float[Array, "window feature"], targets: Float[Array, "window class"], valid: Array, strength: float
) -> tuple[dict[str, Array], Bool[Array, ""]]:
    """Minimises scikit-learn's multinomial objective by L-BFGS. `strength` is its C, and the bias is free."""
    count = jnp.maximum(valid.sum(), 1)

    def objective(params: dict[str, Array]) -> Array:
        losses = optax.softmax_cross_entropy(x @ params["weight"].T + params["bias"][None], targets)
        return (losses.sum(where=valid) + jnp.square(params["weight"]).sum() / (2 * strength)) / count

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(objective)

    def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = solver.update(grad, state, params, value=value, grad=grad, value_fn=objective)
        return optax.apply_updates(params, updates), state

    def steps_and_gradient(state: Any) -> tuple[Int[Array, ""], Array]:
        return optax.tree.get(state, "count"), optax.tree.norm(optax.tree.get(state, "grad"), "inf")

    def unfinished(carry: tuple[Any, Any]) -> Array:
        steps, gradient = steps_and_gradient(carry[1])
        return (steps == 0) | (steps < _MAX_ITERATIONS) & (gradient > _TOLERANCE)

    start = {"weight": jnp.zeros((targets.shape[1], x.shape[1])), "bias": jnp.zeros(targets.shape[1])}
    params, state = jax.lax.while_loop(unfinished, step, (start, solver.init(start)))
    return params, steps_and_gradient(state)[1] <= _TOLERANCE
