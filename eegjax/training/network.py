"""The learner of neural networks: Adam over epochs, and the choice of the best one on validation data."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing, Windows
from eegjax.models import calling
from eegjax.models.base import EEG
from eegjax.models.calling import Variables
from eegjax.models.fast.forms import WINDOW_CONSTANTS, window_constants
from eegjax.models.registry import is_shipped
from eegjax.training.augmentation import Augmentation
from eegjax.training.devices import Placement
from eegjax.training.feed import Batches, Feed, session_numbers
from eegjax.training.gather import Signal
from eegjax.training.learner import History, Learner
from eegjax.training.losses import CrossEntropy, Examples, Loss
from eegjax.training.member import Learned, Member
from eegjax.training.memory import fit_into_budget
from eegjax.training.selection import Criterion, Targets
from eegjax.training.sessions import batches_within_sessions

PRECISIONS = ("float32", "tensorfloat32", "bfloat16")

_CURVES = ("train_loss", "validation_loss", "validation_score")
_FLAT = 1e-5  # In standard deviations of the trial. Below this, a crop holds only rounding.


class Remembered(NamedTuple):
    """The network's `window_sums` of all training windows, in the order of their starts in the signal."""

    starts: Int[Array, " window"]
    sums: Float[Array, "window sum"]

    def at(self, starts: Int[Array, " batch"]) -> Float[Array, "batch sum"]:
        """Returns the sums of these windows."""
        return self.sums[jnp.searchsorted(self.starts, starts, method="scan_unrolled")]


class Constants(NamedTuple):
    """A member's key, hyper-parameters and validation labels, and each channel's mean and SD in its training trials."""

    key_data: Any
    scaling: dict[str, Any]
    learning_rate: Any
    weight_decay: Any
    class_weights: Any = None
    targets: Targets | None = None
    start: Variables | None = None
    remembered: Remembered | None = None


class Best(NamedTuple):
    """The best epoch so far."""

    variables: Variables
    score: Float[Array, ""]
    loss: Float[Array, ""]
    epoch: Int[Array, ""]


class State(NamedTuple):
    """What training changes. Checkpoints store it under these names."""

    variables: Variables
    optimizer: optax.OptState
    step: Int[Array, ""]
    loss_sum: Float[Array, ""]
    windows_seen: Float[Array, ""]
    best: Best


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkLearner(Learner):
    """The defaults are EEGain's.

    Attributes:
        cosine_half_period: The epochs in which the learning rate falls to 0. It then rises again.
        min_epoch_steps: An epoch goes over its windows again until it has this many steps.
        frozen: The layers whose weights stay as they started. Their batch statistics still follow the data.
        crops_per_trial: If given, an epoch is this many random crops of each trial instead of all its windows.
        rescale_crops: Whether each training window is scaled by its own statistics, in place of the training set's.
    """

    batch_size: int = 64
    loss: Loss = dataclasses.field(default_factory=CrossEntropy)
    cosine_half_period: int | None = 100
    criterion: Criterion = dataclasses.field(default_factory=Criterion)
    min_epoch_steps: int = 1
    frozen: tuple[str, ...] = ()
    crops_per_trial: int | None = None
    rescale_crops: bool = False
    augmentation: Augmentation = dataclasses.field(default_factory=Augmentation)

    __hash__ = Learner.__hash__

    def remember(self, signal: Signal, constants: Constants, batches: Batches) -> Constants:
        def of_batch(starts: Array) -> Array:
            return window_constants(self.network)(  # type: ignore[misc]
                self.fill_gaps(self._scaled(signal, constants, starts))[0]
            )

        empty = jnp.zeros((len(batches.starts), *jax.eval_shape(of_batch, batches.starts[0]).shape))
        sums = batches.fold(lambda batch, sums, index: sums.at[index].set(of_batch(batch.starts)), empty)
        starts = jnp.where(batches.valid, batches.starts, jnp.iinfo(jnp.int32).max).ravel()
        order = jnp.argsort(starts)
        return constants._replace(remembered=Remembered(starts[order], sums.reshape(len(starts), -1)[order]))

    def init(self, constants: Constants) -> State:
        variables = calling.initialize(self.network, _keys(constants)[0], self.window_shape)
        variables = {name: {**own, **(constants.start or {}).get(name, {})} for name, own in variables.items()}
        zero, worst = jnp.float32(0), jnp.float32(jnp.inf)
        best = Best(variables, -worst, worst, jnp.int32(0))
        return State(variables, _optimizer(constants).init(variables["params"]), jnp.int32(0), zero, zero, best)

    def epoch(self, signal: Signal, constants: Constants, state: State, batches: Batches, number: Array) -> State:
        rate = self.learning_rate(constants, number)
        return batches.fold(lambda batch, state, _: self.step(signal, constants, state, batch, rate), state)

    def learning_rate(self, constants: Constants, epoch: Array) -> Array:
        """Returns the rate of an epoch, counted from 1."""
        if (half := self.cosine_half_period) is None:
            return constants.learning_rate
        # Optax's cosine stays at 0 once it is there, so the second half of a period runs through it backwards.
        return optax.cosine_decay_schedule(constants.learning_rate, half)(abs((epoch - 1 + half) % (2 * half) - half))

    def step(self, signal: Signal, constants: Constants, state: State, batch: Batches, rate: Array) -> State:
        """Returns the state after one batch."""
        key, count = jax.random.fold_in(_keys(constants)[1], state.step), batch.valid.sum()
        x, examples = self._examples(signal, constants, batch, key)
        x, mask = self.fill_gaps(x)
        kept = constants.remembered
        known = {WINDOW_CONSTANTS: {"values": kept.at(self.sharing.own(batch.starts))}} if kept else {}

        def loss_of(params: Variables) -> tuple[Array, Any]:
            variables = {**state.variables, **known, "params": {**params, **frozen}}
            logits, statistics = calling.forward(self.network, variables, x, examples.valid, key, mask=mask)
            return self.loss(logits, examples).sum(where=examples.valid) / count, statistics

        params = state.variables["params"]
        frozen = {layer: params[layer] for layer in self.frozen}
        with jax.default_matmul_precision(self.precision), self.sharing.whole_batch_layers(examples.valid):
            (loss, statistics), gradients = jax.value_and_grad(loss_of, has_aux=True)(params)
        loss, gradients = self.sharing.total((loss, gradients))
        gradients = calling.without_cancelled_biases(self.network, gradients)
        direction, optimizer = _optimizer(constants).update(gradients, state.optimizer, params)
        params = calling.constrain(self.network, optax.tree.add_scale(params, -rate, direction))
        return state._replace(
            variables={**state.variables, **statistics, "params": {**params, **frozen}},
            optimizer=optimizer,
            step=state.step + 1,
            loss_sum=state.loss_sum + loss * count,
            windows_seen=state.windows_seen + count,
        )

    def validate(
        self,
        constants: Any,
        state: State,
        history: History,
        best_logits: list[Array],
        logits: list[Array],
        number: Array,
    ) -> tuple[State, History, list[Array]]:
        """A lower loss breaks a tie of the scores. Without validation windows, the latest epoch counts as the best."""
        targets, joined = constants.targets, jnp.concatenate(logits).reshape(-1, self.num_classes)
        score, loss = self.criterion.score(joined[: len(targets.units)], targets)
        best, unvalidated = state.best, ~targets.sets.any()
        finite = jnp.isfinite(state.loss_sum) & (unvalidated | jnp.isfinite(loss))
        finite &= jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state.variables)]).all()
        better = finite & (unvalidated | (score > best.score) | (score == best.score) & (loss < best.loss))
        best, logits = optax.tree.where(
            better, (Best(state.variables, score, loss, number), logits), (best, best_logits)
        )
        values = jnp.where(finite, state.loss_sum / state.windows_seen, jnp.nan), loss, score
        history = {name: history[name].at[number - 1].set(value) for name, value in zip(_CURVES, values, strict=True)}
        return state._replace(best=best, loss_sum=jnp.float32(0), windows_seen=jnp.float32(0)), history, logits

    def scale(self, learned: Learned, x: EEG) -> EEG:
        return (x - learned["mean"][None, :, None]) * (1 / learned["std"])[None, :, None]

    def learned(self, state: State, constants: Constants) -> Learned:
        return {"variables": state.variables, **constants.scaling}

    def best(self, state: State, constants: Constants) -> dict[str, Any]:
        return {"learned": {"variables": state.best.variables, **constants.scaling}, "best_epoch": state.best.epoch}

    def empty_history(self) -> History:
        return dict.fromkeys(_CURVES, np.zeros(self.epochs, np.float32))

    def remembers(self, feed: Feed) -> bool:
        # Crops and augmented windows never come again, and a streamed window has no place by which to find it.
        recur = self.crops_per_trial is None and not self.augmentation and feed.chunk_steps is None
        return recur and feed.layout.on_cpu and window_constants(self.network) is not None

    def feed(self, trials: Trials, windowing: Windowing, members: Sequence[Member], placement: Placement) -> Feed:
        # Only in our own models is every statistic over the batch known, so only their batches can be split.
        shipped = is_shipped(type(self.network))
        splits = shipped and self.network.splits_batches and getattr(self.loss, "per_window", False)
        layout = placement.layout(len(members), self.batch_size if splits else 1)
        # On a CPU, XLA uses its fast convolutions only outside loops. Our fast layers have none, but other models may.
        layout = dataclasses.replace(layout, stepwise=layout.on_cpu and not (shipped and self.network.fast))
        draw = functools.partial(self._draw, trials, windowing, session_numbers(trials))
        feed = Feed(
            trials,
            windowing,
            members,
            layout,
            draw,
            self.batch_size,
            self.batch_size,
            on_grid=self.crops_per_trial is None or self._takes_features,
        )
        return fit_into_budget(placement.budget(), feed, self.network)

    def constants(self, member: Member, feed: Feed) -> Constants:
        if member.start and "mean" in member.start:
            mean, std = member.start["mean"], member.start["std"]
        elif self._takes_features:
            mean, std = np.zeros(self.window_shape[0], np.float32), np.ones(self.window_shape[0], np.float32)
        else:
            mean, std = feed.statistics.mean_and_std(member.fold.train)
        validation, size = feed.windows(member, "validation"), feed.steps["validation"] * self.batch_size
        return Constants(
            member.key_data,
            {"mean": mean, "std": std},
            np.float32(member.learning_rate),
            np.float32(member.weight_decay),
            self.class_weights(member, feed).astype(np.float32) if self.balance_classes else None,
            self.criterion.targets(feed.trials, member.fold, validation, size=size),
            member.start and member.start["variables"],
        )

    @property
    def _takes_features(self) -> bool:
        """Features have no time to crop or shift, and the network normalises them itself."""
        return getattr(self.network, "precomputed", False)

    def _draw(self, trials: Trials, windowing: Windowing, sessions: np.ndarray, member: Member, epoch: int) -> Windows:
        generator = np.random.default_rng([*member.key_data, epoch])
        if self.crops_per_trial is None:
            windows = windowing.cut(trials, member.fold.train)
        else:
            rows = member.fold.train.repeat(self.crops_per_trial)
            windows = windowing.crop(trials, rows, generator, on_grid=self._takes_features)
        is_enough = -(-len(windows) // self.batch_size) >= self.min_epoch_steps
        size = len(windows) if is_enough else self.min_epoch_steps * self.batch_size
        order = [generator.permutation(len(windows)) for _ in range(-(-size // len(windows)))]
        windows = windows.select(np.concatenate(order)[:size])
        if calling.adapts(self.network):
            return batches_within_sessions(windows, sessions, self.batch_size, generator)
        return windows

    def _examples(self, signal: Signal, constants: Constants, batch: Batches, key: Array) -> tuple[EEG, Examples]:
        """Returns this device's part of a training batch."""
        augmentation = Augmentation(mixup=self.augmentation.mixup) if self._takes_features else self.augmentation
        own = self.sharing.own
        # Augmentation sees the whole batch, so that it does not depend on how that is split.
        starts, labels = (batch.starts, batch.labels) if augmentation else (own(batch.starts), own(batch.labels))
        x, targets = self._scaled(signal, constants, starts), jax.nn.one_hot(labels, self.num_classes)
        if augmentation:
            x, targets = map(own, augmentation.apply(jax.random.fold_in(key, 1), x, targets, batch.valid.sum()))
        weights = 1 if constants.class_weights is None else targets @ constants.class_weights
        return x, Examples(targets, weights, own(batch.valid), own(batch.people), own(batch.sessions))

    def _scaled(self, signal: Signal, constants: Constants, starts: Array) -> EEG:
        x = self.scale(constants.scaling, signal.windows(starts))
        return _standardize(x) if self.rescale_crops and not self._takes_features else x


def _standardize(x: EEG) -> EEG:
    centred = x - x.mean(2, keepdims=True)
    std = jnp.sqrt(jnp.square(centred).mean(2, keepdims=True))
    return centred / jnp.where(std > _FLAT, std, 1)


def _keys(constants: Constants) -> Array:
    """Returns the keys for initialisation and for dropout."""
    return jax.random.split(jax.random.wrap_key_data(constants.key_data, impl="threefry2x32"))


def _optimizer(constants: Constants) -> optax.GradientTransformation:
    # The decay joins the gradient before Adam scales it, as in PyTorch's Adam and so in EEGain. This is not AdamW.
    return optax.chain(optax.add_decayed_weights(constants.weight_decay), optax.scale_by_adam())
