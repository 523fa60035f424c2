"""The method of neural networks: Adam over epochs, and the choice of the best one on validation data."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from eegjax.data.adaptation import session_numbers
from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing, Windows, in_batches
from eegjax.errors import require_choice
from eegjax.methods.devices import Placement
from eegjax.methods.method import Fitted, Learned, Logits, Member, Study
from eegjax.methods.module_method import BATCH, ModuleMethod, compiled
from eegjax.methods.network.augmentation import Augmentation
from eegjax.methods.network.cohort import fit_in_waves
from eegjax.methods.network.feed import Batches, Feed
from eegjax.methods.network.gather import Signal
from eegjax.methods.network.losses import CrossEntropy, Examples, Loss
from eegjax.methods.network.memory import fit_into_budget
from eegjax.methods.network.sharing import Sharing
from eegjax.methods.selection import Criterion, Targets
from eegjax.methods.store import Store
from eegjax.models import calling
from eegjax.models.base import EEG
from eegjax.models.calling import Variables
from eegjax.models.fast import forms
from eegjax.models.registry import is_shipped, variable_shapes
from eegjax.splits import Fold

PRECISIONS = ("float32", "tensorfloat32", "bfloat16")

History = dict[str, Any]
Chunks = list[Array]  # Logits, as `Feed.run` gives them.

_CURVES = ("train_loss", "validation_loss", "validation_score")
_FLAT = 1e-5  # In standard deviations of the trial. Below this, a crop holds only rounding.


class Constants(NamedTuple):
    """What stays the same while a member trains. None of it depends on test data.

    Attributes:
        scaling: Each channel's mean and SD in the training trials.
        per_window: The sorted starts of the training windows, and what the module precomputes for each.
    """

    key_data: Any
    scaling: dict[str, Any]
    learning_rate: Any
    weight_decay: Any
    class_weights: Any = None
    targets: Targets | None = None
    start: Variables | None = None
    per_window: tuple[Int[Array, " window"], Float[Array, "window value"]] | None = None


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
class NetworkMethod(ModuleMethod):
    """The defaults are EEGain's. `on_devices` sets the attributes from `window_shape` on.

    Attributes:
        precision: Of matrix products on an accelerator, which by itself would choose a lower one than float32.
        cosine_half_period: The epochs in which the learning rate falls to 0. It then rises again.
        min_epoch_steps: An epoch goes over its windows again until it has this many steps.
        frozen: The layers whose weights stay as they started. Their batch statistics still follow the data.
        crops_per_trial: If given, an epoch is this many random crops of each trial instead of all its windows.
        rescale_crops: Whether each training window is scaled by its own statistics, in place of the training set's.
        arrange: Orders an epoch's shuffled windows, given each trial's session, the batch size and a generator.
        classify: Replaces the usual pass over a member's `validation` or `test` windows.
        has_gaps: Whether the signal may hold NaN for missing values, which the module is then given as a mask.
    """

    epochs: int = 1
    batch_size: int = 64
    # These three are no part of the compiled program.
    learning_rate: float = dataclasses.field(default=1e-3, compare=False)
    weight_decay: float = dataclasses.field(default=0.0, compare=False)
    placement: Placement = dataclasses.field(default_factory=Placement, compare=False)
    precision: str = "float32"
    loss: Loss = dataclasses.field(default_factory=CrossEntropy)
    cosine_half_period: int | None = 100
    criterion: Criterion = dataclasses.field(default_factory=Criterion)
    min_epoch_steps: int = 1
    frozen: tuple[str, ...] = ()
    crops_per_trial: int | None = None
    rescale_crops: bool = False
    augmentation: Augmentation = dataclasses.field(default_factory=Augmentation)
    arrange: Callable[[Windows, np.ndarray, int, np.random.Generator], Windows] | None = None
    classify: Callable[["NetworkMethod", Learned, Feed, Member, str], Logits] | None = None
    window_shape: tuple[int, int] = (0, 0)
    num_classes: int = 0
    has_gaps: bool = True
    sharing: Sharing = dataclasses.field(default_factory=Sharing)

    has_epochs: ClassVar[bool] = True
    validates: ClassVar[bool] = True

    __hash__ = ModuleMethod.__hash__

    # On the host.

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        network, notes = super().prepare(study, folds)
        layers = list(variable_shapes(network.module, self.shape_in(study))["params"]) if self.frozen else []
        for layer in self.frozen:
            require_choice(f"layer of model {self.name!r}:", layer, layers)
        augmentation = dataclasses.replace(self.augmentation, sfreq=study.trials.sfreq)
        # Features have no time to shift, and their rows are no channels.
        usable = Augmentation(mixup=augmentation.mixup, sfreq=augmentation.sfreq)
        if network.extractors and augmentation != usable:
            message = f"Model {self.name!r} learns from features, so of the keys under augment only mixup applies."
            augmentation, notes = usable, [*notes, Note("warning", message)]
        return dataclasses.replace(network, augmentation=augmentation), notes

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        network, feed = self.on_devices(study, members)
        for wave in fit_in_waves(network, feed, store):
            wave = [dataclasses.replace(new, details={"kernel": forms.runs_kernel(network.module)}) for new in wave]
            store.keep(wave, now=self.epochs > 1)  # A single epoch can take less time than saving it.
            yield from wave

    def predict(self, learned: Learned, x: np.ndarray, reference: np.ndarray | None = None) -> Logits:
        network, x = self.with_inputs(x)
        logits = compiled(NetworkMethod.logits, jax.default_backend())
        return in_batches(functools.partial(logits, network.on_this_device(), learned), x, BATCH)

    def on_this_device(self) -> Self:
        """Returns it for calls outside training, which run on JAX's default device."""
        return dataclasses.replace(self, module=forms.for_device(self.module, jax.default_backend()), sharing=Sharing())

    def on_devices(self, study: Study, members: Sequence[Member]) -> tuple[Self, Feed]:
        """Returns it for these data and its devices, and the feed that brings the two together."""
        network, trials, windowing = self.with_trials(study)
        # Only in our own models is every statistic over the batch known, so only their batches can be split.
        shipped = is_shipped(type(network.module))
        splits = shipped and network.module.splits_batches and getattr(self.loss, "per_window", False)
        layout = self.placement.layout(len(members), self.batch_size if splits else 1)
        in_form = functools.partial(forms.for_device, network.module, layout.devices[0].platform)
        module = in_form(batch=self.batch_size // layout.splits)
        # On a CPU, XLA uses its fast convolutions only outside loops. Our fast forms have none, but other models may.
        layout = dataclasses.replace(layout, stepwise=layout.on_cpu and not (shipped and module.fast))
        network = dataclasses.replace(
            network,
            module=module,
            window_shape=(len(trials.ch_names), windowing.length),
            num_classes=len(trials.class_names),
            has_gaps=trials.features,
            sharing=Sharing(layout.splits, len(layout.devices)),
        )
        draw = functools.partial(network._draw, trials, windowing, session_numbers(trials.table))
        on_grid = self.crops_per_trial is None or network._takes_features
        feed = Feed(trials, windowing, members, layout, draw, self.batch_size, on_grid=on_grid)
        return network, fit_into_budget(self.placement.budget(), feed, in_form())

    def constants(self, member: Member, feed: Feed) -> Constants:
        """Returns a member's constants, still without `per_window`."""
        if member.start and "mean" in member.start:
            mean, std = member.start["mean"], member.start["std"]
        elif self._takes_features:
            mean, std = np.zeros(self.window_shape[0], np.float32), np.ones(self.window_shape[0], np.float32)
        else:
            mean, std = feed.statistics.mean_and_std(member.fold.train)
        validation, size = feed.windows(member, "validation"), feed.steps["validation"] * self.batch_size
        labels = member.fold.labels_in(feed.trials.table)[feed.windows(member, "train").rows]
        return Constants(
            member.key_data,
            {"mean": mean, "std": std},
            np.float32(member.hyperparameters.get("learning_rate", self.learning_rate)),
            np.float32(member.hyperparameters.get("weight_decay", self.weight_decay)),
            self.class_weights(labels, self.num_classes).astype(np.float32) if self.balance_classes else None,
            self.criterion.targets(feed.trials, member.fold, validation, size=size),
            member.start and member.start["variables"],
        )

    def empty_history(self) -> History:
        """Returns room for each curve that `validate` records."""
        return dict.fromkeys(_CURVES, np.zeros(self.epochs, np.float32))

    def precomputes(self, feed: Feed) -> bool:
        """Returns whether `precompute` would save work."""
        # Crops and augmented windows never come again, and a streamed window has no start to be looked up by.
        recur = self.crops_per_trial is None and not self.augmentation and feed.chunk_steps is None
        return recur and feed.layout.on_cpu and forms.window_constants(self.module) is not None

    @property
    def _takes_features(self) -> bool:
        """Features have no time to crop, and the module normalises them itself."""
        return getattr(self.module, "precomputed", False)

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
        return self.arrange(windows, sessions, self.batch_size, generator) if self.arrange else windows

    # Pure functions of one member, which `cohort.py` lifts to a wave.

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
        return State(variables, _optimizer(constants).init(variables["params"]), jnp.int32(0), zero, zero, best)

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
        x, examples = self._examples(signal, constants, batch, key)
        x, mask = self._fill_gaps(x)
        params, precomputed = state.variables["params"], self._precomputed(constants, batch)
        frozen = {layer: params[layer] for layer in self.frozen}

        def loss_of(params: Variables) -> tuple[Array, Any]:
            variables = {**state.variables, **precomputed, "params": {**params, **frozen}}
            logits, statistics = calling.forward(self.module, variables, x, examples.valid, key, mask=mask)
            return self.loss(logits, examples).sum(where=examples.valid) / count, statistics

        with jax.default_matmul_precision(self.precision), self.sharing.whole_batch_layers(examples.valid):
            (loss, statistics), gradients = jax.value_and_grad(loss_of, has_aux=True)(params)
        loss, gradients = self.sharing.total((loss, gradients))
        direction, optimizer = _optimizer(constants).update(gradients, state.optimizer, params)
        params = calling.constrain(self.module, optax.tree.add_scale(params, -rate, direction))
        return state._replace(
            variables={**state.variables, **statistics, "params": {**params, **frozen}},
            optimizer=optimizer,
            step=state.step + 1,
            loss_sum=state.loss_sum + loss * count,
            windows_seen=state.windows_seen + count,
        )

    def logits_of_batches(self, signal: Signal, learned: Learned, batches: Batches) -> Float[Array, "step batch class"]:
        """Returns the logits of held-out windows."""

        def step(batch: Batches, logits: Array, index: Array) -> Array:
            x = signal.windows(self.sharing.part(batch.starts))
            return logits.at[index].set(self.sharing.whole(self.logits(learned, x)))

        return batches.fold(step, jnp.zeros((*batches.starts.shape, self.num_classes), float))

    def logits(self, learned: Learned, x: EEG) -> Float[Array, "batch class"]:
        x, mask = self._fill_gaps(self.scale(learned, x))
        with jax.default_matmul_precision(self.precision):
            return calling.infer(self.module, learned["variables"], x, mask=mask)

    def validate(
        self, constants: Any, state: State, history: History, best_logits: Chunks, logits: Chunks, number: Array
    ) -> tuple[State, History, Chunks]:
        """Returns the state, the history and the best epoch's validation logits, after an epoch with these logits.

        A lower loss breaks a tie of the scores. Without validation windows, the latest epoch counts as the best.
        """
        targets, joined = constants.targets, jnp.concatenate(logits).reshape(-1, self.num_classes)
        score, loss = self.criterion.score(joined[: len(targets.units)], targets)
        best, unvalidated = state.best, ~targets.sets.any()
        finite = jnp.isfinite(state.loss_sum) & (unvalidated | jnp.isfinite(loss))
        finite &= jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state.variables)]).all()
        better = finite & (unvalidated | (score > best.score) | (score == best.score) & (loss < best.loss))
        latest = Best(state.variables, score, loss, number), logits
        best, logits = optax.tree.where(better, latest, (best, best_logits))
        values = jnp.where(finite, state.loss_sum / state.windows_seen, jnp.nan), loss, score
        history = {name: history[name].at[number - 1].set(value) for name, value in zip(_CURVES, values, strict=True)}
        return state._replace(best=best, loss_sum=jnp.float32(0), windows_seen=jnp.float32(0)), history, logits

    def scale(self, learned: Learned, x: EEG) -> EEG:
        """Returns windows as the module takes them."""
        return (x - learned["mean"][None, :, None]) * (1 / learned["std"])[None, :, None]

    def _examples(self, signal: Signal, constants: Constants, batch: Batches, key: Array) -> tuple[EEG, Examples]:
        """Returns this device's part of a training batch."""
        part, augmentation = self.sharing.part, self.augmentation
        # Augmentation sees the whole batch, so that it does not depend on how that is split.
        starts, labels = (batch.starts, batch.labels) if augmentation else (part(batch.starts), part(batch.labels))
        x, targets = self._scaled(signal, constants, starts), jax.nn.one_hot(labels, self.num_classes)
        if augmentation:
            x, targets = map(part, augmentation.apply(jax.random.fold_in(key, 1), x, targets, batch.valid.sum()))
        weights = 1 if constants.class_weights is None else targets @ constants.class_weights
        return x, Examples(targets, weights, part(batch.valid), part(batch.people), part(batch.sessions))

    def _scaled(self, signal: Signal, constants: Constants, starts: Array) -> EEG:
        x = self.scale(constants.scaling, signal.windows(starts))
        return _standardize(x) if self.rescale_crops and not self._takes_features else x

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


def _optimizer(constants: Constants) -> optax.GradientTransformation:
    # The decay joins the gradient before Adam scales it, as in PyTorch's Adam and so in EEGain. This is not AdamW.
    return optax.chain(optax.add_decayed_weights(constants.weight_decay), optax.scale_by_adam())
