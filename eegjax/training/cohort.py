"""`fit`: training a cohort of small models side by side. A learner says how one trains, and is lifted to all."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.models.calling import adapts, runs_kernel
from eegjax.progress import Progress
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.devices import DEVICE_AXIS, Layout, Placement
from eegjax.training.feed import Feed
from eegjax.training.learner import Learner
from eegjax.training.member import Fitted, Learned, Member
from eegjax.training.memory import narrower_after
from eegjax.training.sessions import adapted_logits
from eegjax.training.sharing import Sharing


def train_group(
    learner: Learner, feed: Feed, members: Sequence[Member], checkpoints: Checkpoints, on_epoch: Callable[[int], None]
) -> list[Fitted]:
    """Trains as many members as the devices hold at once. Every array here has a leading axis of members."""
    layout = feed.load(members).layout
    init, epoch, predict, validate = lift_learner(learner, layout)
    constants = group_constants(learner, feed, members)
    done, state, history = checkpoints.resume(members, layout, init(constants), learner.empty_history())
    logits_of = functools.partial(_held_out_logits, learner, feed, members, predict)
    best_logits = logits_of(learner.best(state, constants)["learned"], "validation") if done else None

    for number in range(done + 1, learner.epochs + 1):
        this_epoch = layout.stack([np.int32(number)])
        for signal, batches in feed.training(number):
            state = epoch(signal, constants, layout.pace(state), batches, this_epoch)
        logits = logits_of(learner.learned(state, constants), "validation")
        jax.block_until_ready(history)  # That of the epoch before: the host works one epoch ahead of the devices.
        state, history, best_logits = validate(constants, state, history, best_logits or logits, logits, this_epoch)
        on_epoch(number - 1)
        if number < learner.epochs and checkpoints.is_due():
            checkpoints.save_epoch(members, number, *layout.fetch((state, history)))

    # This is the only time that test windows are read, and their labels never are.
    test_logits = logits_of((best := learner.best(state, constants))["learned"], "test")
    sides = feed.unpad(best_logits, "validation"), feed.unpad(test_logits, "test")
    fields = layout.unstack(best | {"history": history}, len(members))
    return list(map(functools.partial(Fitted.of, kernel=runs_kernel(learner.network)), members, *sides, fields))


def _held_out_logits(
    learner: Learner, feed: Feed, members: Sequence[Member], predict: Callable[..., Any], learned: Learned, side: str
) -> list[jax.Array]:
    """A network that adapts has other statistics for each session, so the host takes it through them one by one."""
    if not (
        adapts(learner.network) and learner.network.has_epochs and any(len(getattr(m.fold, side)) for m in members)
    ):
        return feed.run(predict, learned, side)
    alone, each = dataclasses.replace(learner, sharing=Sharing()), feed.layout.unstack(learned, len(members))
    return feed.pad([adapted_logits(alone, own, feed, m, side) for own, m in zip(each, members, strict=True)], side)


def group_constants(learner: Learner, feed: Feed, members: Sequence[Member]) -> Any:
    """Returns what stays the same while the group that is loaded trains."""
    constants = feed.layout.stack([learner.constants(member, feed) for member in members])
    if not learner.remembers(feed):
        return constants
    ((signal, batches),) = feed.training(1)
    return _lift_remember(learner, feed.layout)(signal, constants, batches)


def lift(function: Callable[..., Any], layout: Layout, *, shared: int = 0, light: bool = False) -> Callable[..., Any]:
    """Returns a function of one member as a compiled function of all: `vmap` on a device, `shard_map` over devices.

    Args:
        shared: The number of leading arguments that the members on a device share.
        light: Whether the function does so little that compiling is its main cost.
    """

    def on_device(*arguments: Any) -> Any:
        of_member = functools.partial(function, *arguments[:shared])
        if layout.width > 1:
            return jax.vmap(of_member)(*arguments[shared:])
        # A `vmap` over one member would still turn plain products into slower batched ones.
        result = of_member(*jax.tree.map(lambda array: array[0], arguments[shared:]))
        return jax.tree.map(lambda array: array[None], result)

    def through_pmap(*arguments: Any) -> Any:
        per_device = jax.tree.map(lambda array: array.reshape(len(layout.devices), -1, *array.shape[1:]), arguments)
        result = jax.pmap(on_device, DEVICE_AXIS, devices=layout.devices)(*per_device)
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), result)

    mesh, spec = layout.sharding.mesh, layout.sharding.spec
    through_shard_map = jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    on_devices = through_pmap if layout.parallel == "pmap" else through_shard_map
    return jax.jit(on_devices, out_shardings=layout.sharding, compiler_options=layout.compiler_options(light=light))


def fit(
    learner: Learner,
    trials: Trials,
    windowing: Windowing,
    members: Sequence[Member],
    *,
    placement: Placement | None = None,
    checkpoints: Checkpoints | None = None,
    progress: Progress = lambda done, total: None,
) -> list[Fitted]:
    """Returns each member, trained. To rounding, it is what it would have been alone and on any devices.

    Args:
        checkpoints: Training goes on from them. What was learned then stays there, as hundreds of models would fill
            the memory.
        progress: Called with the epochs done and the epochs in all, over all members.
    """
    checkpoints = checkpoints or Checkpoints(None)
    if learner.solves_together(members):
        return _solve_together(learner, trials, windowing, members, checkpoints, progress)
    learner, feed = learner.prepare(trials, windowing, members, placement or Placement())

    def report(group_size: int, epochs: int) -> None:
        progress(len(fitted) * learner.epochs + group_size * epochs, len(members) * learner.epochs)

    fitted = checkpoints.finished(members)
    while len(fitted) < len(members):
        try:
            for group in _unfinished_groups(feed, fitted, checkpoints):
                with learner.computing():
                    found = train_group(learner, feed, group, checkpoints, functools.partial(report, len(group)))
                # A single epoch can take less time than saving it, so such groups are saved several at a time.
                at_once = learner.epochs > 1 or len(fitted) + len(group) == len(members)
                fitted |= checkpoints.add_finished(found, at_once=at_once)
        except Exception as error:
            feed = narrower_after(error, feed)
    return [dataclasses.replace(fitted[own.name], notes=feed.notes.get(own.name, ())) for own in members]


def _solve_together(
    learner: Learner,
    trials: Trials,
    windowing: Windowing,
    members: Sequence[Member],
    checkpoints: Checkpoints,
    progress: Progress,
) -> list[Fitted]:
    fitted = checkpoints.finished(members)
    waiting = [member for member in members if member.name not in fitted]
    for found in learner.solve_together(trials, windowing, waiting) if waiting else ():
        # Members with permuted labels keep no weights, and are solved faster than they could be saved.
        fitted |= {own.name: own for own in found}
        fitted |= checkpoints.add_finished([own for own in found if own.learned], at_once=len(fitted) == len(members))
        progress(len(fitted), len(members))
    return [fitted[own.name] for own in members]


@functools.lru_cache(maxsize=16)  # A grid search or a track trains the same model again and again.
def lift_learner(learner: Learner, layout: Layout) -> tuple[Callable[..., Any], ...]:
    """Returns the learner's `init`, `epoch`, `predict` and `validate` for all members of a group."""
    return (
        lift(learner.init, layout, light=True),
        lift(learner.epoch, layout, shared=1),
        lift(learner.predict, layout, shared=1),
        lift(learner.validate, layout, light=True),
    )


@functools.lru_cache(maxsize=16)
def _lift_remember(learner: Learner, layout: Layout) -> Callable[..., Any]:
    return lift(learner.remember, layout, shared=1)


def _unfinished_groups(feed: Feed, fitted: dict[str, Fitted], checkpoints: Checkpoints) -> Iterator[Sequence[Member]]:
    """Yields groups that fill the devices, of members that have all done the same number of epochs."""
    waiting = [member for member in feed.members if member.name not in fitted]
    for alike in [list(own) for _, own in itertools.groupby(waiting, checkpoints.epochs_done)]:
        yield from feed.layout.split(alike)
