"""Training one network, as pure functions that `cohort.py` lifts to a wave: its steps, epochs and validation."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from eegjax.methods.method import Learned
from eegjax.methods.module_method import ModuleMethod
from eegjax.methods.network.augmentation import Augmentation
from eegjax.methods.network.feed import Batches
from eegjax.methods.network.gather import Signal
from eegjax.methods.network.losses import Batch, Loss, mean_of
from eegjax.methods.network.optimizers import direction_of, storable
from eegjax.methods.network.sharing import Sharing
from eegjax.methods.selection import Criterion, Targets
from eegjax.models import calling
from eegjax.models.base import EEG, OneHot
from eegjax.models.calling import Outputs, Variables
from eegjax.models.fast import forms
from eegjax.models.rewriting.interpreter import Form, rewritten
from eegjax.models.whitening import whitened
from eegjax.target import Target, target_for
from eegjax.target.numbers import unscaled

History = dict[str, Any]
Chunks = list[Array]  # Logits, as `Feed.run` gives them.

_CURVES = ("train_loss", "validation_loss", "validation_score")
_FLAT = 1e-5  # In standard deviations of the trial. Below this, a crop holds only rounding.


class Constants(NamedTuple):
    """What stays the same while a member trains. None of it depends on test data.

    Attributes:
        scaling: Each channel's mean and SD in the training trials, and any whitening or scale of their labels.
        per_window: The sorted starts of the training windows, and what the module precomputes for each.
        steps: In each epoch.
    """

    key_data: Any
    scaling: dict[str, Any]
    learning_rate: Any
    weight_decay: Any
    class_weights: Any = None
    targets: Targets | None = None
    start: Variables | None = None
    per_window: tuple[Int[Array, " window"], Float[Array, "window value"]] | None = None
    steps: Any = 1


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
class NetworkSteps(ModuleMethod):
    """The settings that the compiled program depends on. `NetworkMethod` sets those from `window_shape` on.

    Attributes:
        precision: Of matrix products on an accelerator, which by itself would choose a lower one than float32.
        optimizer: One of `OPTIMIZERS`, or the user's own, to which no rate, decay, schedule or clipping is added.
        cosine_half_period: The epochs in which the learning rate falls to 0. It then rises again.
        loss: The user's own, in place of the target's.
        metrics: The user's functions of a member's validation outputs and `Batch`. The criterion may name one.
        frozen: The layers whose weights stay as they started. Their batch statistics still follow the data.
        rescale_crops: Whether each training window is scaled by its own statistics, in place of the training set's.
        has_gaps: Whether the signal may hold NaN for missing values, which the module is then given as a mask.
        has_rows: Whether each leaf of the module's outputs has a row for each window.
        fast_layers: The form in which a user's convolutions and pools run.
    """

    epochs: int = 1
    precision: str = "float32"
    optimizer: str | optax.GradientTransformation = "adam"
    cosine_half_period: int | None = 100
    warmup_epochs: float = 0.0
    clip_norm: float | None = None
    loss: Loss | None = None
    label_smoothing: float = 0.01
    metrics: Mapping[str, Callable[[Outputs, Batch], Any]] = dataclasses.field(default_factory=dict)
    criterion: Criterion = dataclasses.field(default_factory=Criterion)
    frozen: tuple[str, ...] = ()
    rescale_crops: bool = False
    augmentation: Augmentation = dataclasses.field(default_factory=Augmentation)
    window_shape: tuple[int, int] = (0, 0)
    num_classes: int = 0
    has_gaps: bool = True
    has_rows: tuple[bool, ...] = (True,)
    sharing: Sharing = dataclasses.field(default_factory=Sharing)
    fast_layers: Form = False

    @property
    def target(self) -> Target:
        return target_for(self.num_classes)

    def empty_history(self) -> History:
        """Returns room for each curve that `validate` records."""
        return dict.fromkeys(
            [*_CURVES, *(f"validation_{name}" for name in self.metrics)], np.zeros(self.epochs, np.float32)
        )

    def precompute(self, signal: Signal, constants: Constants, batches: Batches) -> Constants:
        """Returns the constants with `per_window`, which every epoch would otherwise compute again."""
        of_windows = forms.window_constants(self.module)
        assert of_windows is not None

        def of_batch(starts: Array) -> Array:
            return of_windows(self._fill_gaps(self._scaled(signal, constants, starts))[0])

        empty = jnp.zeros((len(batches.starts), *jax.eval_shape(of_batch, batches.starts[0]).shape))
        values = batches.fold(lambda batch, values, index: values.at[index].set(of_batch(batch.starts)), empty)
        starts = jnp.where(batches.valid, batches.starts, jnp.iinfo(jnp.int32).max).ravel()
        order = jnp.argsort(starts)
        return constants._replace(per_window=(starts[order], values.reshape(len(starts), -1)[order]))

    def init(self, constants: Constants) -> State:
        """Returns the state before training."""
        variables = calling.initialize(self.module, _keys(constants)[0], self.window_shape)
        variables = {name: {**layers, **(constants.start or {}).get(name, {})} for name, layers in variables.items()}
        zero, worst = jnp.float32(0), jnp.float32(jnp.inf)
        best = Best(variables, -worst, worst, jnp.int32(0))
        return State(variables, self._optimizer(constants).init(variables["params"]), jnp.int32(0), zero, zero, best)

    def epoch(self, signal: Signal, constants: Constants, state: State, batches: Batches, number: Array) -> State:
        """Returns the state after these batches, which are all or part of the epoch with this number, from 1."""
        rate = self.rate(constants, number)
        return batches.fold(lambda batch, state, _: self.step(signal, constants, state, batch, rate), state)

    def rate(self, constants: Constants, epoch: Array) -> Array:
        """Returns the learning rate of an epoch, counted from 1."""
        if (half := self.cosine_half_period) is None:
            return constants.learning_rate
        # Optax's cosine stays at 0 once it is there, so the second half of a period runs through it backwards.
        return optax.cosine_decay_schedule(constants.learning_rate, half)(abs((epoch - 1 + half) % (2 * half) - half))

    def step(self, signal: Signal, constants: Constants, state: State, batch: Batches, rate: Array) -> State:
        """Returns the state after one batch."""
        key, count = jax.random.fold_in(_keys(constants)[1], state.step), batch.valid.sum()
        x, targets = self._examples(signal, constants, batch, key)
        columns = map(self.sharing.part, (batch.labels, batch.people, batch.sessions, batch.valid))
        known = Batch._make([*columns, state.step / jnp.maximum(self.epochs * constants.steps - 1, 1)])
        params, precomputed = state.variables["params"], self._precomputed(constants, batch)
        frozen = {layer: params[layer] for layer in self.frozen}

        def loss_of(params: Variables) -> tuple[Array, Any]:
            variables = {**state.variables, **precomputed, "params": {**params, **frozen}}
            with jax.default_matmul_precision(self.precision):
                return self._loss(constants, variables, x, targets, known, key, count)

        with jax.default_matmul_precision(self.precision):
            (loss, statistics), gradients = jax.value_and_grad(loss_of, has_aux=True)(params)
        loss, gradients = self.sharing.total((loss, gradients))
        extra = {"value": loss, "grad": gradients, "value_fn": lambda params: loss_of(params)[0]}  # For line searches.
        updates, optimizer = self._optimizer(constants).update(gradients, state.optimizer, params, **extra)
        if self.warmup_epochs:
            rate *= jnp.minimum((state.step + 1) / (self.warmup_epochs * constants.steps), 1)
        params = (
            optax.tree.add_scale(params, -rate, updates)
            if isinstance(self.optimizer, str)
            else optax.apply_updates(params, updates)
        )
        variables = {name: statistics.get(name, old) for name, old in state.variables.items()}
        return state._replace(
            variables={**variables, "params": {**calling.constrain(self.module, params), **frozen}},
            optimizer=optimizer,
            step=state.step + 1,
            loss_sum=(state.loss_sum + loss * count).astype(jnp.float32),
            windows_seen=state.windows_seen + count,
        )

    def outputs_of_batches(self, signal: Signal, learned: Learned, batches: Batches) -> Outputs:
        """Returns the logits of held-out windows, by step. For the user's metrics, all outputs with a row for each."""

        def of_batch(starts: Array) -> Outputs:
            outputs = self.outputs(learned, signal.windows(self.sharing.part(starts)))
            if not self.metrics:
                return self.sharing.whole(calling.logits_of(outputs).astype(jnp.float32))
            leaves, structure = jax.tree.flatten(outputs)
            return jax.tree.unflatten(
                structure, [leaf if rows else None for leaf, rows in zip(leaves, self.has_rows, strict=True)]
            )

        def step(batch: Batches, outputs: Outputs, index: Array) -> Outputs:
            return jax.tree.map(lambda steps, new: steps.at[index].set(new), outputs, of_batch(batch.starts))

        if self.metrics:
            shapes = jax.eval_shape(of_batch, batches.starts[0])
        else:
            shapes = jax.ShapeDtypeStruct((batches.starts.shape[1], self.num_classes), jnp.float32)
        empty = jax.tree.map(lambda leaf: jnp.zeros((len(batches.starts), *leaf.shape), leaf.dtype), shapes)
        return batches.fold(step, empty)

    def outputs(self, learned: Learned, x: EEG, call: Callable[..., Any] = calling.outputs_for) -> Outputs:
        """Returns the module's outputs for windows that are not yet scaled, or what another call of it gives."""
        x, mask = self._fill_gaps(self.scale(learned, x))
        with jax.default_matmul_precision(self.precision):
            return rewritten(self.fast_layers, lambda: call(self.module, learned["variables"], x, mask=mask))

    def logits(self, learned: Learned, x: EEG) -> Float[Array, "batch class"]:
        return unscaled(self.outputs(learned, x, calling.infer), learned)

    def embedding(self, learned: Learned, x: EEG) -> Float[Array, "batch feature"]:
        """Returns what `embed` does, as a pure function."""
        return self.outputs(learned, x, calling.embed)

    def validate(
        self,
        constants: Any,
        state: State,
        history: History,
        best_logits: Chunks,
        logits: Chunks,
        number: Array,
        measured: dict[str, Array],
    ) -> tuple[State, History, Chunks]:
        """Returns the state, the history and the best epoch's validation logits, after an epoch with these logits.

        A lower loss breaks a tie of the scores. Without validation windows, the latest epoch counts as the best.

        Args:
            number: The epoch's, or 0 if the member rested.
            measured: The user's metrics.
        """
        targets, joined = constants.targets, jnp.concatenate(logits, dtype=jnp.float32).reshape(-1, self.num_classes)
        is_own = self.criterion.measure in measured
        criterion = dataclasses.replace(self.criterion, measure="loss") if is_own else self.criterion
        score, loss = criterion.score(joined[: len(targets.units)], targets)
        score = measured.get(self.criterion.measure, score)
        rank = jnp.where(jnp.isnan(score), -jnp.inf, score)  # Where a metric is undefined, the loss decides.
        best, unvalidated = state.best, ~targets.sets.any()
        finite = jnp.isfinite(state.loss_sum) & (unvalidated | jnp.isfinite(loss))
        finite &= jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state.variables)]).all()
        better = finite & (number > 0) & (unvalidated | (rank > best.score) | (rank == best.score) & (loss < best.loss))
        latest = Best(state.variables, rank, loss, number), logits
        best, logits = optax.tree.where(better, latest, (best, best_logits))
        curves = jnp.where(finite, state.loss_sum / state.windows_seen, jnp.nan), loss, score
        values = dict(zip(_CURVES, curves, strict=True)) | {f"validation_{name}": measured[name] for name in measured}
        is_now = jnp.arange(1, self.epochs + 1) == number
        history = {name: jnp.where(is_now, values[name], curve).astype(jnp.float32) for name, curve in history.items()}
        return state._replace(best=best, loss_sum=jnp.float32(0), windows_seen=jnp.float32(0)), history, logits

    def scale(self, learned: Learned, x: EEG, *, each_alone: bool = False) -> EEG:
        """Returns windows as the module takes them. They are standardised as in training, or `each_alone`."""
        x = (x - learned["mean"][None, :, None]) * (1 / learned["std"])[None, :, None]
        x = _standardize(x) if each_alone else x
        return whitened(learned["whitening"], x) if "whitening" in learned else x

    @property
    def _takes_features(self) -> bool:
        """Features have no time to crop, and the module normalises them itself."""
        return getattr(self.module, "precomputed", False)

    def _examples(self, signal: Signal, constants: Constants, batch: Batches, key: Array) -> tuple[EEG, OneHot]:
        """Returns this device's part of a training batch, with its ideal outputs, which mixup mixes."""
        part, augmentation = self.sharing.part, self.augmentation
        # Augmentation sees the whole batch, so that it does not depend on how that is split.
        starts, labels = (batch.starts, batch.labels) if augmentation else (part(batch.starts), part(batch.labels))
        x, targets = self._scaled(signal, constants, starts), self.target.ideal(labels)
        if augmentation:
            changed = augmentation.apply(jax.random.fold_in(key, 1), x, targets, batch.valid.sum(), batch.sessions)
            x, targets = map(part, changed)
        return x, targets

    def _loss(
        self, constants: Constants, variables: Variables, x: EEG, targets: OneHot, known: Batch, key: Array, count: Any
    ) -> tuple[Array, Variables]:
        """Returns this device's share of the loss of `count` windows, and the variables that are no parameters."""
        result = self._training_pass(variables, x, known.valid, key)
        return self._loss_of_pass(constants, result, targets, known, count), result.statistics

    def _training_pass(self, variables: Variables, x: EEG, valid: Array, key: Array, *, embeds: bool = False) -> Any:
        x, mask = self._fill_gaps(x)
        with self.sharing.whole_batch_layers(valid):
            return rewritten(
                self.fast_layers,
                lambda: calling.training_pass(self.module, variables, x, valid, key, mask=mask, embeds=embeds),
            )

    def _loss_of_pass(
        self, constants: Constants, result: calling.TrainingPass, targets: OneHot, known: Batch, count: Any
    ) -> Array:
        if self.loss:
            losses = self.loss(result.outputs, known)
        else:
            losses = self.target.loss(calling.logits_of(result.outputs), targets, self.label_smoothing)
        losses = losses if constants.class_weights is None else losses * (targets @ constants.class_weights)
        terms = [mean_of(values, known.valid, count) for values in (losses, *jax.tree.leaves(result.losses))]
        return functools.reduce(jnp.add, terms)

    def _optimizer(self, constants: Constants) -> optax.GradientTransformationExtraArgs:
        if isinstance(self.optimizer, str):
            return direction_of(self.optimizer, constants.weight_decay, self.clip_norm)
        return storable(self.optimizer)

    def _scaled(self, signal: Signal, constants: Constants, starts: Array) -> EEG:
        each_alone = self.rescale_crops and not self._takes_features
        return self.scale(constants.scaling, signal.windows(starts), each_alone=each_alone)

    def _fill_gaps(self, x: EEG) -> tuple[EEG, Array | None]:
        """Returns the windows with 0 for a missing value, and which values are present."""
        return (jnp.where(jnp.isfinite(x), x, 0), jnp.isfinite(x)) if self.has_gaps else (x, None)

    def _precomputed(self, constants: Constants, batch: Batches) -> Variables:
        """Returns this batch's rows of `per_window`, as a collection of variables."""
        if constants.per_window is None:
            return {}
        starts, values = constants.per_window
        rows = jnp.searchsorted(starts, self.sharing.part(batch.starts), method="scan_unrolled")
        return {forms.WINDOW_CONSTANTS: {"values": values[rows]}}


def _standardize(x: EEG) -> EEG:
    centred = x - x.mean(2, keepdims=True)
    std = jnp.sqrt(jnp.square(centred).mean(2, keepdims=True))
    return centred / jnp.where(std > _FLAT, std, 1)


def _keys(constants: Constants) -> Array:
    """Returns the keys for initialisation and for dropout."""
    return jax.random.split(jax.random.wrap_key_data(constants.key_data, impl="threefry2x32"))
