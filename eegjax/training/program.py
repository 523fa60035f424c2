"""What the groups of a cohort share: settings, static shapes and compiled functions."""

import dataclasses
import math
from collections.abc import Sequence

import flax.linen as nn
import numpy as np

from eegjax.data.scaling import ChannelStatistics, PerChannel
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.training.devices import Layout
from eegjax.training.feed import signal_capacity
from eegjax.training.member import Member
from eegjax.training.step import Learner


@dataclasses.dataclass(frozen=True)
class Settings:
    """How all members of a cohort train. The defaults are EEGain's."""

    epochs: int
    batch_size: int
    label_smoothing: float = 0.01
    cosine_half_period: int | None = 100
    select_by: str = "accuracy"

    def rate_factor(self, epoch: int) -> float:
        """Returns the share of the learning rate in an epoch counted from 1. After a half period it rises again."""
        if self.cosine_half_period is None:
            return 1.0
        return (1 + math.cos(math.pi * (epoch - 1) / self.cosine_half_period)) / 2


class Program:
    """Shapes are padded to the largest member's, so that one compilation serves all subjects and folds."""

    def __init__(
        self,
        model: nn.Module,
        trials: Trials,
        groups: Sequence[Sequence[Member]],
        *,
        windowing: Windowing,
        settings: Settings,
        layout: Layout,
    ) -> None:
        self.trials, self.windowing, self.settings, self.layout = trials, windowing, settings, layout
        # A model of precomputed features normalises them itself, as it would from a raw window.
        self._statistics = None if getattr(model, "precomputed", False) else ChannelStatistics(trials)

        lengths = trials.table["num_samples"].to_numpy()
        counts = windowing.counts(lengths)
        folds = [member.fold for group in groups for member in group]
        self.capacity = signal_capacity(trials, groups, layout)
        self.train_steps = math.ceil(max(counts[fold.train].sum() for fold in folds) / settings.batch_size)
        most_held_out = max(counts[rows].sum() for fold in folds for rows in (fold.validation, fold.test))
        self.predict_steps = math.ceil(most_held_out / settings.batch_size)

        learner = Learner(
            model, windowing.length, len(trials.class_names), settings.label_smoothing, settings.select_by
        )
        self.init = layout.lift(learner.init)
        self.train = layout.lift(learner.train, shared=1)
        self.predict = layout.lift(learner.predict, shared=1)
        self.end_epoch = layout.lift(learner.end_epoch)

    def scaling(self, train_rows: np.ndarray) -> tuple[PerChannel, PerChannel]:
        """Returns the mean and standard deviation by which a member's windows are scaled."""
        if self._statistics is None:
            ones = np.ones(len(self.trials.ch_names), np.float32)
            return 0 * ones, ones
        return self._statistics.mean_and_std(train_rows)
