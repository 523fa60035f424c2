"""A learner: how one member is trained, as pure functions. `network.py` and `linear.py` hold the two kinds."""

import abc
import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.models import calling
from eegjax.models.base import EEG, Logits
from eegjax.models.registry import is_shipped
from eegjax.training.devices import Placement
from eegjax.training.feed import Batches, Feed
from eegjax.training.gather import Signal
from eegjax.training.inputs import model_inputs
from eegjax.training.member import Fitted, Learned, Member
from eegjax.training.sharing import Sharing

History = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Learner(abc.ABC):
    """What all members of a cohort share. It is hashable, and the key of their compiled functions.

    `prepare` sets the attributes from `window_shape` on, from the data and the devices.

    Attributes:
        balance_classes: Whether every class has the same weight in the loss.
        has_gaps: Whether the signal holds NaN for missing values, which the model is then given as a mask.
        precision: Of matrix products on an accelerator, which by itself would choose a lower one than float32.
        edition: Tells apart the learners of a user's class, which can be edited in place, as IPython's autoreload does.
    """

    network: nn.Module
    _: dataclasses.KW_ONLY
    epochs: int = 1
    balance_classes: bool = False
    precision: str = "float32"
    window_shape: tuple[int, int] = (0, 0)
    num_classes: int = 0
    has_gaps: bool = False
    sharing: Sharing = dataclasses.field(default_factory=Sharing)
    edition: object = None

    def __hash__(self) -> int:
        return hash((type(self.network), self.window_shape, self.edition))  # A network's options need not be hashable.

    # On the host.

    def prepare(
        self, trials: Trials, windowing: Windowing, members: Sequence[Member], placement: Placement
    ) -> tuple[Self, Feed]:
        """Returns the learner for these data and devices, and the feed that brings them together."""
        network, trials, windowing = model_inputs(self.network, trials, windowing)
        learner = dataclasses.replace(
            self,
            network=calling.in_form_for(network, self.platform(placement)),
            window_shape=(len(trials.ch_names), windowing.length),
            num_classes=len(trials.class_names),
            has_gaps=trials.features,
            edition=None if is_shipped(type(network)) else object(),
        )
        feed = learner.feed(trials, windowing, members, placement)
        sharing = Sharing(feed.layout.splits, len(feed.layout.devices))
        # Whether a kernel pays depends on each device's part of a batch, which is known only now.
        network = calling.in_form_for(network, self.platform(placement), batch=feed.batch_size // sharing.splits)
        return dataclasses.replace(learner, network=network, sharing=sharing), feed

    def solves_together(self, members: Sequence[Member]) -> bool:
        """Returns whether these members have a closed form, which `solve_together` finds without epochs or devices."""
        return False

    def solve_together(self, trials: Trials, windowing: Windowing, members: Sequence[Member]) -> Iterator[list[Fitted]]:
        """Yields the finished members, a few at a time."""
        raise NotImplementedError

    def platform(self, placement: Placement) -> str:
        """Returns the kind of device that it computes on."""
        return (placement.devices or jax.devices())[0].platform

    def computing(self) -> contextlib.AbstractContextManager[object]:
        """Returns the context in which its functions are called."""
        return contextlib.nullcontext()

    def empty_history(self) -> History:
        """Returns room for each curve that `validate` records."""
        return {}

    def class_weights(self, member: Member, feed: Feed) -> Float[np.ndarray, " class"]:
        """Returns the weight of a window of each class. Their mean over the training windows is 1."""
        labels = member.fold.labels_in(feed.trials.table)[feed.draw(member, 1).rows]
        counts = np.bincount(labels, minlength=self.num_classes)
        return (counts > 0) * len(labels) / np.maximum(np.count_nonzero(counts) * counts, 1)

    def remembers(self, feed: Feed) -> bool:
        """Returns whether `remember` would save work."""
        return False

    @abc.abstractmethod
    def feed(self, trials: Trials, windowing: Windowing, members: Sequence[Member], placement: Placement) -> Feed:
        """Returns the feed of its batches, laid out on the devices."""

    @abc.abstractmethod
    def constants(self, member: Member, feed: Feed) -> Any:
        """Returns the arrays that stay the same while a member trains. They depend on no test data."""

    # Pure functions of one member.

    def remember(self, signal: Signal, constants: Any, batches: Batches) -> Any:
        """Returns the constants, with whatever every epoch would otherwise compute again from these windows."""
        return constants

    @abc.abstractmethod
    def init(self, constants: Any) -> Any:
        """Returns the state before training."""

    @abc.abstractmethod
    def epoch(self, signal: Signal, constants: Any, state: Any, batches: Batches, number: Int[Array, ""]) -> Any:
        """Returns the state after these batches, which are all or part of the epoch with this number, from 1."""

    def validate(
        self, constants: Any, state: Any, history: History, best_logits: list[Array], logits: list[Array], number: Array
    ) -> tuple[Any, History, list[Array]]:
        """Returns the state, the history and the best epoch's validation logits, after an epoch with these logits."""
        return state, history, logits

    @abc.abstractmethod
    def learned(self, state: Any, constants: Any) -> Learned:
        """Returns what `predict` needs of the present state."""

    @abc.abstractmethod
    def best(self, state: Any, constants: Any) -> dict[str, Any]:
        """Returns the fields of `Fitted` that a finished state gives, with `learned` from its best epoch."""

    def predict(self, signal: Signal, learned: Learned, batches: Batches) -> Float[Array, "step batch class"]:
        """Returns the logits of the batches."""

        def step(batch: Batches, logits: Array, index: Array) -> Array:
            x = signal.windows(self.sharing.own(batch.starts))
            return logits.at[index].set(self.sharing.whole(self.infer(learned, x)))

        return batches.fold(step, jnp.zeros((*batches.starts.shape, self.num_classes), float))

    def infer(self, learned: Learned, x: EEG) -> Logits:
        """Returns the logits of windows, with running statistics and without dropout. A saved model calls it too."""
        x, mask = self.fill_gaps(self.scale(learned, x))
        with jax.default_matmul_precision(self.precision):
            return calling.infer(self.network, learned["variables"], x, mask=mask)

    def batch_statistics(self, learned: Learned, x: EEG, valid: Array) -> calling.Variables:
        """Returns the running statistics that these windows alone would give."""
        with jax.default_matmul_precision(self.precision):
            return calling.batch_statistics(self.network, learned["variables"], self.scale(learned, x), valid)

    @abc.abstractmethod
    def scale(self, learned: Learned, x: EEG) -> EEG:
        """Returns windows as the network takes them."""

    def fill_gaps(self, x: EEG) -> tuple[EEG, Array | None]:
        """Returns the windows with 0 for a missing value, and which values are present."""
        return (jnp.where(jnp.isfinite(x), x, 0), jnp.isfinite(x)) if self.has_gaps else (x, None)
