"""Training a cohort of networks, a wave at a time. To rounding, each is what it would be alone and on any devices."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from eegjax.data.trials import Note
from eegjax.methods.devices import Layout, lift
from eegjax.methods.method import Fitted, Member
from eegjax.methods.network.feed import Feed
from eegjax.methods.network.memory import narrower_after
from eegjax.methods.store import Store
from eegjax.progress import progress_bar

if TYPE_CHECKING:
    from eegjax.methods.network.training import Constants, NetworkMethod


def train_wave(
    network: "NetworkMethod", feed: Feed, members: Sequence[Member], store: Store, on_epoch: Callable[[int], None]
) -> list[Fitted]:
    """Trains as many members as the devices hold at once. Every array here has a leading axis of members."""
    layout = feed.load(members).layout
    init, epoch, predict, validate, _ = lift_network(network, layout)
    constants = wave_constants(network, feed, members)
    done, state, history = store.resume(members, layout, init(constants), network.empty_history())

    def logits_of(variables: Any, side: str) -> list[jax.Array]:
        learned = {"variables": variables, **constants.scaling}
        if network.classify is None or not any(len(getattr(member.fold, side)) for member in members):
            return feed.run(predict, learned, side)
        each = zip(layout.unstack(learned, len(members)), members, strict=True)
        return feed.pad([network.classify(network, weights, feed, member, side) for weights, member in each], side)

    best_logits = logits_of(state.best.variables, "validation") if done else None
    for number in range(done + 1, network.epochs + 1):
        this_epoch = layout.stack([np.int32(number)])
        for signal, batches in feed.training(number):
            state = epoch(signal, constants, layout.pace(state), batches, this_epoch)
        logits = logits_of(state.variables, "validation")
        jax.block_until_ready(history)  # That of the epoch before: the host works one epoch ahead of the devices.
        state, history, best_logits = validate(constants, state, history, best_logits or logits, logits, this_epoch)
        on_epoch(number - 1)
        if number < network.epochs and store.is_due():
            store.save_epoch(members, number, *layout.fetch((state, history)))

    # This is the only time that test windows are read, and their labels never are.
    sides = feed.unpad(best_logits, "validation"), feed.unpad(logits_of(state.best.variables, "test"), "test")
    results = {"variables": state.best.variables, **constants.scaling}, history, state.best.epoch
    return list(map(_as_fitted, members, *sides, layout.unstack(results, len(members))))


def fit_in_waves(network: "NetworkMethod", feed: Feed, store: Store) -> Iterator[list[Fitted]]:
    """Yields the feed's unfinished members, wave by wave. If memory runs out, it goes on with fewer at once."""
    waiting, total = {member.name for member in store.unfinished(feed.members)}, len(feed.members)
    notes: list[Note] = []
    with progress_bar(f"Training {total} x {network.name}", at_once=True) as progress:

        def report(wave_size: int, epochs: int) -> None:
            progress((total - len(waiting)) * network.epochs + wave_size * epochs, total * network.epochs)

        while waiting:
            # The members of a wave must have done the same number of epochs.
            members = (member for member in feed.members if member.name in waiting)
            wave = feed.layout.split(list(next(itertools.groupby(members, store.epochs_done))[1]))[0]
            try:
                first, *others = train_wave(network, feed, wave, store, functools.partial(report, len(wave)))
            except Exception as error:
                feed, note = narrower_after(error, feed)
                notes.append(note)
                continue
            yield [dataclasses.replace(first, notes=notes), *others]
            waiting, notes = waiting - {member.name for member in wave}, []


def wave_constants(network: "NetworkMethod", feed: Feed, members: Sequence[Member]) -> "Constants":
    """Returns the constants of the wave that is loaded."""
    constants = feed.layout.stack([network.constants(member, feed) for member in members])
    if not network.precomputes(feed):
        return constants
    ((signal, batches),) = feed.training(1)
    return lift_network(network, feed.layout)[-1](signal, constants, batches)


@functools.lru_cache(maxsize=16)  # A grid search or a track trains the same model again and again.
def lift_network(network: "NetworkMethod", layout: Layout) -> tuple[Callable[..., Any], ...]:
    """Returns its `init`, `epoch`, `logits_of_batches`, `validate` and `precompute` for all members of a wave."""
    return (
        lift(network.init, layout, light=True),
        lift(network.epoch, layout, shared=1),
        lift(network.logits_of_batches, layout, shared=1),
        lift(network.validate, layout, light=True),
        lift(network.precompute, layout, shared=1),
    )


def _as_fitted(member: Member, validation_logits: np.ndarray, test_logits: np.ndarray, results: Any) -> Fitted:
    learned, history, best_epoch = results
    diverged = np.isnan(history["train_loss"])
    # If no epoch was finite, the initial weights must not pass for a result.
    factor = np.float32(1 if best_epoch else np.nan)
    epochs = int(best_epoch), int(diverged.argmax()) + 1 if diverged.any() else 0
    return Fitted(member.name, validation_logits * factor, test_logits * factor, learned, history, *epochs)
