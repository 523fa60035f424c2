"""Training a cohort of networks. To rounding, each is what it would be alone and on any devices.

The members on the devices are a wave. When some of them stop early, the others pause, and go on in a new wave in which
waiting members have the free places.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from eegjax.data.trials import Note
from eegjax.methods.devices import Layout, lift
from eegjax.methods.method import Fitted, Member
from eegjax.methods.network.feed import Feed, Wave
from eegjax.methods.network.memory import narrower_after
from eegjax.methods.network.steps import Constants, State
from eegjax.methods.network.timing import Pace, measure_pace
from eegjax.methods.store import Paused, Store
from eegjax.models.calling import logits_of
from eegjax.progress import progress_bar
from eegjax.target.numbers import unscaled

if TYPE_CHECKING:
    from eegjax.methods.network.training import NetworkMethod

# A new wave costs about one epoch, so on many devices it waits until this share of the places is free.
_SHARE_TO_HAND_OVER = 1 / 8
_SLOW_EPOCH_SECONDS = 10  # The user is then told the time before the first epoch, and not after a few.


def train_wave(
    network: "NetworkMethod",
    feed: Feed,
    wave: Wave,
    paused: Mapping[str, Paused],
    store: Store,
    *,
    others_wait: bool,
    on_start: Callable[[Constants, State], None],
    on_epoch: Callable[[dict[str, int]], None],
) -> tuple[list[Fitted], dict[str, Paused]]:
    """Returns the members that have finished, and those that pause. Every array here has a leading axis of members."""
    layout = feed.load(wave).layout
    init, epoch, predict, validate, _ = lift_network(network, layout)
    constants, present = wave_constants(network, feed, wave), np.array([member is not None for member in wave])
    done, state, history = _begin(network, layout, wave, paused, init(constants))
    on_start(constants, state)

    def outputs_of(variables: Any, side: str, members: Wave = wave) -> list[Any]:
        learned = {"variables": variables, **constants.scaling}
        if network.classify is None or not any(len(getattr(member.fold, side)) for member in filter(None, members)):
            return feed.run(predict, learned, side, members)
        logits = [
            network.classify(network, weights, feed, member, side) if member else np.zeros((0, network.num_classes))
            for weights, member in zip(layout.unstack(learned, len(wave)), members, strict=True)
        ]
        return feed.pad(logits, side)

    def still_training() -> np.ndarray:
        since_best = done - layout.fetch(state.best.epoch)[: len(wave)] if network.patience else 0
        return present & (done < network.epochs) & (since_best < (network.patience or 1))

    def pause(slots: np.ndarray) -> dict[str, Paused]:
        states, histories = layout.unstack(state, len(wave)), layout.unstack(history, len(wave))
        chosen = ((slot, member) for slot, member in enumerate(wave) if member and slots[slot])
        return {member.name: Paused(int(done[slot]), states[slot], histories[slot]) for slot, member in chosen}

    best_logits = list(map(logits_of, outputs_of(state.best.variables, "validation"))) if done.any() else None
    enough_free, training = max(int(layout.size * _SHARE_TO_HAND_OVER), 1) if others_wait else np.inf, still_training()
    while training.any() and (present & ~training).sum() < enough_free:
        done = done + training
        numbers = layout.stack(list((done * training).astype(np.int32)))  # With 0, a place rests.
        for signal, batches in feed.training(done * training):
            state = epoch(signal, constants, layout.pace(state), batches, numbers)
        outputs = outputs_of(state.variables, "validation")
        logits, measured = list(map(logits_of, outputs)), _measure(network, feed, wave, outputs, done * training)
        jax.block_until_ready(history)  # That of the epoch before: the host works one epoch ahead of the devices.
        state, history, best_logits = validate(
            constants, state, history, best_logits or logits, logits, numbers, measured
        )
        on_epoch(
            {member.name: epochs for member, epochs in zip(wave, (done - training).tolist(), strict=True) if member}
        )
        if (training := still_training()).any() and store.is_due():
            store.save_epoch(pause(training))

    # This is the only time that test windows are read, and their labels never are.
    finished = [None if goes_on else member for member, goes_on in zip(wave, training, strict=True)]
    tested = list(map(logits_of, outputs_of(state.best.variables, "test", finished)))
    sides = feed.unpad(best_logits, "validation"), feed.unpad(tested, "test")
    results = {"variables": state.best.variables, **constants.scaling}, history, state.best.epoch
    each: Any = zip(finished, *sides, layout.unstack(results, len(wave)), done, strict=True)
    return [_as_fitted(member, *parts) for member, *parts in each if member], pause(training) if training.any() else {}


def fit_in_waves(network: "NetworkMethod", feed: Feed, store: Store) -> Iterator[list[Fitted]]:
    """Yields the feed's unfinished members as they finish, until its turn is over.

    If memory runs out, it goes on with fewer at once.
    """
    unfinished, total = {member.name for member in store.unfinished(feed.members)}, len(feed.members)
    wave: Wave = []
    paused: dict[str, Paused] = {}
    notes: list[Note] = []
    done = {member.name: store.epochs_done(member) for member in feed.members if member.name in unfinished}
    timing: tuple[Pace, Callable[[float], None]] | None = None

    def start_timing(constants: Constants, state: State) -> None:
        nonlocal timing
        if store.forecast and store.forecast.waits_for(feed.members[0]):
            pace = measure_pace(network, feed, wave, lift_network(network, feed.layout), constants, state)

            def left() -> float:
                return pace.of_members(feed, {name: network.epochs - done[name] for name in unfinished})

            is_slow = pace.of_epoch(feed, wave) > _SLOW_EPOCH_SECONDS
            timing = pace, store.forecast.watch(feed.members[0], left, at_once=is_slow)

    with progress_bar(f"Training {total} x {network.name}", at_once=True) as progress:

        def report(epochs: dict[str, int]) -> None:
            done.update(epochs)
            progress((total - len(unfinished)) * network.epochs + sum(epochs.values()), total * network.epochs)
            if timing:
                timing[1](timing[0].of_epoch(feed, wave))

        while unfinished:
            wave = feed.filled(wave, [member for member in feed.members if member.name in unfinished])
            members = [member for member in wave if member]
            saved = [member for member in members if store.epochs_done(member) > paused.get(member.name, (0,))[0]]
            if saved:
                paused |= store.resume(saved, jax.eval_shape(network.init, network.constants(saved[0], feed)))
            try:
                others_wait = len(members) < len(unfinished)
                finished, going_on = train_wave(
                    network, feed, wave, paused, store, others_wait=others_wait, on_start=start_timing, on_epoch=report
                )
            except Exception as error:
                (feed, note), wave = narrower_after(error, feed), []
                notes.append(note)
                continue
            yield [dataclasses.replace(finished[0], notes=notes), *finished[1:]]
            unfinished, notes = unfinished - {fitted.name for fitted in finished}, []
            wave = [member if member and member.name in unfinished else None for member in wave]
            paused = {name: progress for name, progress in (paused | going_on).items() if name in unfinished}
            if store.is_turn_over():
                ahead = [one.name for one in wave if one and paused[one.name].epochs_done > store.epochs_done(one)]
                if ahead:
                    store.save_epoch({name: paused[name] for name in ahead})
                return


def estimate_seconds(network: "NetworkMethod", feed: Feed) -> float:
    """Returns the time to compile, train, validate and test, without training."""
    wave, programs = feed.layout.split(feed.members)[0], lift_network(network, feed.layout)
    constants = wave_constants(network, feed.load(wave), wave)
    pace = measure_pace(network, feed, wave, programs, constants, programs[0](constants))
    return pace.compiling + pace.of_members(feed, {member.name: network.epochs for member in feed.members})


def wave_constants(network: "NetworkMethod", feed: Feed, wave: Wave) -> Constants:
    """Returns the constants of the wave that is loaded. A free place has another's, and gets no windows."""
    each = {member.name: network.constants(member, feed) for member in wave if member}
    constants = feed.layout.stack([each[member.name] if member else next(iter(each.values())) for member in wave])
    if not network.precomputes(feed):
        return constants
    ((signal, batches),) = feed.training(1)
    return lift_network(network, feed.layout)[-1](signal, constants, batches)


@functools.lru_cache(maxsize=16)  # A grid search or a track trains the same model again and again.
def lift_network(network: "NetworkMethod", layout: Layout) -> tuple[Callable[..., Any], ...]:
    """Returns its `init`, `epoch`, `outputs_of_batches`, `validate` and `precompute` for all members of a wave."""
    return (
        lift(network.init, layout, light=True),
        lift(network.epoch, layout, shared=1),
        lift(network.outputs_of_batches, layout, shared=1),
        lift(network.validate, layout, light=True),
        lift(network.precompute, layout, shared=1),
    )


def _begin(
    network: "NetworkMethod", layout: Layout, wave: Wave, paused: Mapping[str, Paused], initial: Any
) -> tuple[np.ndarray, Any, Any]:
    """Returns each place's epochs done, and the state and history: the initial ones, or those where a member paused."""
    empty, resumed = network.empty_history(), [paused.get(member.name) if member else None for member in wave]
    if not any(resumed):
        return np.zeros(len(wave), int), initial, layout.stack([empty])
    fresh = layout.unstack(initial, len(wave))
    each = [start or Paused(0, state, empty) for start, state in zip(resumed, fresh, strict=True)]
    histories = [{key: np.append(history[key][:done], empty[key][done:]) for key in empty} for done, _, history in each]
    return (
        np.array([start.epochs_done for start in each]),
        layout.stack([start.state for start in each]),
        layout.stack(histories),
    )


def _measure(network: "NetworkMethod", feed: Feed, wave: Wave, outputs: list[Any], epochs: np.ndarray) -> Any:
    """Returns the user's metrics of each place. They run on the host, so they get no padding and may use NumPy."""
    if not network.metrics:
        return {}
    values = [dict.fromkeys(network.metrics, np.float32(np.nan)) for _ in wave]
    for slot, (member, output) in enumerate(zip(wave, feed.unpad(outputs, "validation"), strict=True)):
        if member and epochs[slot] and len(member.fold.validation) and np.isfinite(logits_of(output)).all():
            logits = unscaled(logits_of(output), feed.label_scale(member))
            output = {**output, "logits": logits} if isinstance(output, Mapping) else logits
            values[slot] = network.measured(output, feed.validation_batch(member, epochs[slot] / network.epochs))
    return feed.layout.stack(values)


def _as_fitted(
    member: Member, validation_logits: np.ndarray, test_logits: np.ndarray, results: Any, done: int
) -> Fitted:
    learned, history, best_epoch = results
    history = {name: curve[:done] for name, curve in history.items()}
    diverged = np.isnan(history["train_loss"])
    # If no epoch was finite, the initial weights must not pass for a result.
    factor = np.float32(1 if best_epoch else np.nan)
    epochs = int(best_epoch), int(diverged.argmax()) + 1 if diverged.any() else 0
    validation, test = (unscaled(logits, learned) * factor for logits in (validation_logits, test_logits))
    return Fitted(member.name, validation, test, learned, history, *epochs)
