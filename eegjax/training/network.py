"""The training of one member, as pure functions. The cohort lifts them over members and devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, UInt32

from eegjax.models import calling
from eegjax.models.calling import Variables
from eegjax.training.augmentation import Augmentation
from eegjax.training.selection import Criterion, Targets
from eegjax.training.sharing import Sharing

T = TypeVar("T")
Signal = Float[Array, "time channel"]

PRECISIONS = ("float32", "tensorfloat32", "bfloat16")

_FLAT = 1e-5  # In standard deviations of the trial. Below this, a crop holds only rounding.


class Traits(NamedTuple):
    """What is constant for a member."""

    key_data: UInt32[Array, "2"]
    mean: Float[Array, " channel"]
    std: Float[Array, " channel"]
    weight_decay: Float[Array, ""]
    class_weights: Float[Array, " class"] | None = None


class Batches(NamedTuple):
    """Windows as start indices into the signal. Only the first `used` steps run; the rest keep shapes static."""

    starts: Int[Array, "step batch"]
    labels: Int[Array, "step batch"]
    valid: Bool[Array, "step batch"]
    used: Int[Array, ""]


class Best(NamedTuple):
    """The best epoch so far."""

    variables: Variables
    score: Float[Array, ""]
    loss: Float[Array, ""]
    epoch: Int[Array, ""]


class State(NamedTuple):
    """What training changes."""

    variables: Variables
    optimizer: optax.OptState
    step: Int[Array, ""]
    loss_sum: Float[Array, ""]
    windows_seen: Float[Array, ""]
    best: Best


class EpochRecord(NamedTuple):
    """How an epoch went. The training loss is NaN if anything has stopped being finite."""

    train_loss: Float[Array, ""]
    validation_loss: Float[Array, ""]
    validation_score: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Learner:
    """The part of training that is compiled, and so is shared by all members of a cohort.

    Attributes:
        has_gaps: Whether the signal holds NaN for missing values, which the model is then given as a mask.
        precision: Of matrix products on an accelerator, which by itself would choose a lower one than float32.
    """

    model: nn.Module
    window_samples: int
    num_classes: int
    label_smoothing: float
    criterion: Criterion = dataclasses.field(default_factory=Criterion)
    rescale_crops: bool = False
    has_gaps: bool = False
    precision: str = "float32"
    augmentation: Augmentation = dataclasses.field(default_factory=Augmentation)
    sharing: Sharing = dataclasses.field(default_factory=Sharing)

    def init(self, traits: Traits) -> State:
        """Returns the state before the first step."""
        variables = calling.initialize(self.model, _keys(traits)[0], (len(traits.mean), self.window_samples))
        zero, worst = jnp.float32(0), jnp.float32(jnp.inf)
        best = Best(variables, -worst, worst, jnp.int32(0))
        return State(variables, _optimizer(traits).init(variables["params"]), jnp.int32(0), zero, zero, best)

    def step(
        self, signal: Signal, traits: Traits, state: State, batch: tuple[Array, Array, Array], learning_rate: Array
    ) -> State:
        """Returns the state after one batch of starts, labels and validity."""
        key, count, valid = jax.random.fold_in(_keys(traits)[1], state.step), batch[2].sum(), self.sharing.own(batch[2])
        x, targets = self._examples(signal, traits, batch, key)
        x, mask = self._fill_gaps(x)
        weights = 1 if traits.class_weights is None else targets @ traits.class_weights
        targets = optax.smooth_labels(targets, self.label_smoothing)

        def loss_of(params: Variables) -> tuple[Array, Any]:
            variables = {**state.variables, "params": params}
            logits, statistics = calling.forward(self.model, variables, x, valid, key, mask=mask)
            return (weights * optax.softmax_cross_entropy(logits, targets)).sum(where=valid) / count, statistics

        params = state.variables["params"]
        with jax.default_matmul_precision(self.precision), self.sharing.whole_batch_layers(valid):
            (loss, statistics), gradients = jax.value_and_grad(loss_of, has_aux=True)(params)
        loss, gradients = self.sharing.total((loss, gradients))
        for layer in getattr(self.model, "cancelled_biases", ()):
            gradients[layer]["bias"] = jnp.zeros_like(gradients[layer]["bias"])
        direction, optimizer = _optimizer(traits).update(gradients, state.optimizer, params)
        params = calling.constrain(self.model, optax.tree.add_scale(params, -learning_rate, direction))
        return state._replace(
            variables={**state.variables, **statistics, "params": params},
            optimizer=optimizer,
            step=state.step + 1,
            loss_sum=state.loss_sum + loss * count,
            windows_seen=state.windows_seen + count,
        )

    def train(self, signal: Signal, traits: Traits, state: State, batches: Batches, learning_rate: Array) -> State:
        """Returns the state after the batches. Under `vmap`, a member that has no steps left is not updated."""

        def step(index: Array, state: State) -> State:
            batch = (batches.starts[index], batches.labels[index], batches.valid[index])
            return self.step(signal, traits, state, batch, learning_rate)

        return _over_steps(batches, step, state)

    def predict(
        self, signal: Signal, traits: Traits, variables: Variables, batches: Batches
    ) -> Float[Array, "step batch class"]:
        """Returns the logits of the batches, with running statistics and without dropout."""

        def step(index: Array, logits: Array) -> Array:
            x, mask = self._fill_gaps(self._gather(signal, traits, self.sharing.own(batches.starts[index])))
            with jax.default_matmul_precision(self.precision):
                return logits.at[index].set(self.sharing.whole(calling.infer(self.model, variables, x, mask=mask)))

        return _over_steps(batches, step, jnp.zeros((*batches.starts.shape, self.num_classes)))

    def end_epoch(
        self, state: State, logits: list[Float[Array, "step batch class"]], targets: Targets, epoch: Array
    ) -> tuple[State, EpochRecord]:
        """Keeps the variables if their validation score is the best yet; a lower loss breaks a tie.

        Without validation windows, the latest epoch counts as the best.
        """
        joined = jnp.concatenate(logits).reshape(-1, self.num_classes)
        score, loss = self.criterion.score(joined[: len(targets.units)], targets)
        best, unvalidated = state.best, ~targets.sets.any()
        finite = jnp.isfinite(state.loss_sum) & (unvalidated | jnp.isfinite(loss))
        finite &= jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state.variables)]).all()
        better = unvalidated | (score > best.score) | (score == best.score) & (loss < best.loss)
        best = optax.tree.where(finite & better, Best(state.variables, score, loss, epoch), best)
        record = EpochRecord(jnp.where(finite, state.loss_sum / state.windows_seen, jnp.nan), loss, score)
        return state._replace(best=best, loss_sum=jnp.float32(0), windows_seen=jnp.float32(0)), record

    def _examples(
        self, signal: Signal, traits: Traits, batch: tuple[Array, Array, Array], key: Array
    ) -> tuple[Array, Array]:
        """Returns this device's training windows and one-hot targets."""
        # Augmentation sees the whole batch, so that it does not depend on how that is split.
        starts, labels = batch[:2] if self.augmentation else map(self.sharing.own, batch[:2])
        x, targets = self._gather(signal, traits, starts), jax.nn.one_hot(labels, self.num_classes)
        x = _standardize(x) if self.rescale_crops else x
        if not self.augmentation:
            return x, targets
        x, targets = self.augmentation.apply(jax.random.fold_in(key, 1), x, targets, batch[2].sum())
        return self.sharing.own(x), self.sharing.own(targets)

    def _gather(self, signal: Signal, traits: Traits, starts: Array) -> Float[Array, "batch channel time"]:
        windows = gather_windows(signal, starts, self.window_samples)
        return ((windows - traits.mean[None, None]) * (1 / traits.std)[None, None]).swapaxes(1, 2)

    def _fill_gaps(self, x: Array) -> tuple[Array, Array | None]:
        if not self.has_gaps:
            return x, None
        return jnp.where(jnp.isfinite(x), x, 0), jnp.isfinite(x)


def gather_windows(signal: Signal, starts: Int[Array, " batch"], length: int) -> Float[Array, "batch time channel"]:
    """Returns the windows that begin at these samples."""
    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(signal, start, length))(starts)


def _over_steps(batches: Batches, step: Callable[[Array, T], T], start: T) -> T:
    if len(batches.starts) == 1:
        return optax.tree.where(batches.used > 0, step(jnp.int32(0), start), start)
    return jax.lax.fori_loop(0, batches.used, step, start)


def _standardize(x: Float[Array, "batch channel time"]) -> Float[Array, "batch channel time"]:
    centred = x - x.mean(2, keepdims=True)
    std = jnp.sqrt(jnp.square(centred).mean(2, keepdims=True))
    return centred / jnp.where(std > _FLAT, std, 1)


def _keys(traits: Traits) -> Array:
    """Returns the keys for initialisation and for dropout."""
    return jax.random.split(jax.random.wrap_key_data(traits.key_data, impl="threefry2x32"))


def _optimizer(traits: Traits) -> optax.GradientTransformation:
    # The decay joins the gradient before Adam scales it, as in PyTorch's Adam and so in EEGain. This is not AdamW.
    return optax.chain(optax.add_decayed_weights(traits.weight_decay), optax.scale_by_adam())
