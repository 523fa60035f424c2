"""What the groups of a cohort share: settings, static shapes and compiled functions."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import numpy as np

from eegjax.data.scaling import ChannelStatistics
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing, Windows
from eegjax.models.registry import is_shipped
from eegjax.training.augmentation import Augmentation
from eegjax.training.balance import class_weights
from eegjax.training.devices import Layout
from eegjax.training.feed import Feed, signal_capacity
from eegjax.training.member import Member
from eegjax.training.network import Learner, Traits
from eegjax.training.selection import Criterion

_LEAST_SAMPLES, _LEAST_STEPS = 2**16, 16


@dataclasses.dataclass(frozen=True)
class Settings:
    """How all members of a cohort train. The defaults are EEGain's.

    Attributes:
        crops_per_trial: If given, an epoch is this many random crops of each trial instead of all its windows.
        rescale_crops: Whether each training window is scaled by its own statistics, in place of the training set's.
    """

    epochs: int
    batch_size: int
    label_smoothing: float = 0.01
    cosine_half_period: int | None = 100
    criterion: Criterion = dataclasses.field(default_factory=Criterion)
    crops_per_trial: int | None = None
    rescale_crops: bool = False
    precision: str = "float32"
    balance_classes: bool = False
    augmentation: Augmentation = dataclasses.field(default_factory=Augmentation)

    def rate_factor(self, epoch: int) -> float:
        """Returns the share of the learning rate in an epoch counted from 1. After a half period it rises again."""
        if self.cosine_half_period is None:
            return 1.0
        return (1 + math.cos(math.pi * (epoch - 1) / self.cosine_half_period)) / 2


@dataclasses.dataclass(frozen=True)
class Task:
    """A model, its data and how it trains, wherever that happens."""

    model: nn.Module
    trials: Trials
    windowing: Windowing
    settings: Settings

    @property
    def precomputed(self) -> bool:
        """Whether the trials are the model's features. It normalises those itself, as it would from a raw window."""
        return getattr(self.model, "precomputed", False)

    @property
    def learner(self) -> Learner:
        augmentation = self.settings.augmentation
        return Learner(
            self.model,
            self.windowing.length,
            len(self.trials.class_names),
            self.settings.label_smoothing,
            self.settings.criterion,
            rescale_crops=self.settings.rescale_crops and not self.precomputed,
            has_gaps=self.trials.features,
            precision=self.settings.precision,
            # Features have no time to shift and are not scaled, which leaves mixup.
            augmentation=Augmentation(mixup=augmentation.mixup) if self.precomputed else augmentation,
        )

    def epoch_windows(self, member: Member, epoch: int) -> Windows:
        """Returns what a member trains on in an epoch, in an order of its own."""
        generator, crops = np.random.default_rng([*member.key_data, epoch]), self.settings.crops_per_trial
        if crops is None:
            windows = self.windowing.cut(self.trials, member.fold.train)
        else:
            rows = member.fold.train.repeat(crops)
            windows = self.windowing.crop(self.trials, rows, generator, on_grid=self.precomputed)
        return windows.select(generator.permutation(len(windows)))

    def steps(self, member: Member, side: str) -> int:
        """Returns the batches in one pass over a side of the member's fold."""
        rows, crops = getattr(member.fold, side), self.settings.crops_per_trial
        counts = self.windowing.counts(self.trials.table["num_samples"].to_numpy()[rows])
        return math.ceil((len(rows) * crops if crops and side == "train" else counts.sum()) / self.settings.batch_size)


class Program:
    """Shapes are padded to the largest member's, so that one compilation serves all subjects and folds."""

    def __init__(self, task: Task, members: Sequence[Member], layout: Layout) -> None:
        self.task, self.layout = task, layout
        self._statistics = ChannelStatistics(task.trials)
        capacity = signal_capacity(task.trials, members, layout.width)
        # On a CPU, XLA uses its fast convolutions only outside loops. Our fast layers have none, but other models may.
        stepwise = layout.on_cpu and (not is_shipped(type(task.model)) or getattr(task.model, "fast", None) is False)
        self.feed = Feed(
            task.trials,
            layout,
            length=task.windowing.length,
            capacity=_bucket(capacity, _LEAST_SAMPLES),
            stepwise=stepwise,
        )
        self.train_steps = max(task.steps(member, "train") for member in members)
        self.predict_steps = max(1, *(task.steps(own, side) for own in members for side in ("validation", "test")))
        if not (stepwise or layout.streamed):  # Then steps that a member does not use cost nothing.
            self.train_steps, self.predict_steps = (
                _bucket(own, _LEAST_STEPS) for own in (self.train_steps, self.predict_steps)
            )

        learner = dataclasses.replace(task.learner, sharing=layout.sharing)
        # A user's class can be edited in place, as IPython's autoreload does, so it is traced anew for each run.
        lift = _lift if is_shipped(type(task.model)) else _lift.__wrapped__
        self.init, self.train, self.predict, self.end_epoch = lift(learner, layout)

    def traits(self, member: Member) -> Traits:
        """Returns what a member takes from its identity and its training trials."""
        ones: Any = np.ones(len(self.task.trials.ch_names), np.float32)
        mean, std = (0 * ones, ones) if self.task.precomputed else self._statistics.mean_and_std(member.fold.train)
        if member.start is not None:
            mean, std = member.start["mean"], member.start["std"]
        weights = None
        if self.task.settings.balance_classes:
            labels = member.fold.labels_in(self.task.trials.table)[self.task.epoch_windows(member, 1).rows]
            weights = class_weights(labels, len(self.task.trials.class_names)).astype(np.float32)
        return Traits._make([member.key_data, mean, std, np.float32(member.weight_decay), weights])


@functools.lru_cache(maxsize=16)  # A grid search or a track trains the same model again and again.
def _lift(learner: Learner, layout: Layout) -> tuple[Callable[..., Any], ...]:
    return (
        layout.lift(learner.init, light=True),
        layout.lift(learner.train, shared=1),
        layout.lift(learner.predict, shared=1),
        layout.lift(learner.end_epoch, light=True),
    )


def _bucket(size: int, least: int) -> int:
    """Rounds up by at most a sixteenth, so that runs on similar data find their program in the compilation cache."""
    return max(size + -size % 2 ** max(size.bit_length() - 5, 0), least)
