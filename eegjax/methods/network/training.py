"""The method of neural networks: what the host does to prepare, feed and use them. `steps.py` has their arithmetic."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from eegjax.data.adaptation import session_numbers
from eegjax.data.exposure import Exposure
from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing, Windows, in_batches, read_windows
from eegjax.errors import UserError, explaining, require_choice
from eegjax.methods.devices import Placement
from eegjax.methods.method import Fitted, Learned, Logits, Member, Study
from eegjax.methods.module_method import BATCH, ModuleMethod, compiled
from eegjax.methods.network.augmentation import Augmentation
from eegjax.methods.network.cohort import fit_in_waves
from eegjax.methods.network.feed import Feed
from eegjax.methods.network.losses import Batch
from eegjax.methods.network.memory import fit_into_budget
from eegjax.methods.network.rehearsal import fingerprint, rehearsed
from eegjax.methods.network.sharing import Sharing
from eegjax.methods.network.steps import Constants, NetworkSteps
from eegjax.methods.store import Store
from eegjax.models.calling import Outputs
from eegjax.models.fast import forms
from eegjax.models.registry import is_shipped, variable_shapes
from eegjax.models.rewriting.accelerating import form_for, keeps_convolutions
from eegjax.models.whitening import fit_whitening, windows_to_fit
from eegjax.splits import Fold

PRECISIONS = ("float32", "tensorfloat32", "bfloat16")


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkMethod(NetworkSteps):
    """The defaults are EEGain's.

    Attributes:
        patience: Training stops after this many epochs without a better one.
        min_epoch_steps: An epoch goes over its windows again until it has this many steps.
        max_repeats: The most times that it goes over them to get there.
        crops_per_trial: If given, an epoch is this many random crops of each trial instead of all its windows.
        whiten: Whether a member fits a whitening to its training windows. With a start, it keeps that scaling.
        own_settings: The keys under `train` for which the user's `Network` has values of its own, with those.
        arrange: Orders an epoch's shuffled windows, given each trial's session, the batch size and a generator.
        classify: Replaces the usual pass over a member's `validation` or `test` windows.
        whole_batches: Whether an epoch leaves out the windows of a short last batch, as its padding would count.
        mixes_windows: Whether a window's prediction depends on the others in its batch.
    """

    batch_size: int = 64
    patience: int | None = None
    min_epoch_steps: int = 1
    max_repeats: int | None = None
    crops_per_trial: int | None = None
    whiten: bool = False
    # Networks that differ only in these four share a compiled program.
    learning_rate: float = dataclasses.field(default=1e-3, compare=False)
    weight_decay: float = dataclasses.field(default=0.0, compare=False)
    placement: Placement = dataclasses.field(default_factory=Placement, compare=False)
    own_settings: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False)
    arrange: Callable[[Windows, np.ndarray, int, np.random.Generator], Windows] | None = None
    classify: Callable[["NetworkMethod", Learned, Feed, Member, str], Logits] | None = None
    whole_batches: bool = False
    mixes_windows: bool = False

    has_epochs: ClassVar[bool] = True
    validates: ClassVar[bool] = True

    __hash__ = ModuleMethod.__hash__

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        network, notes = super().prepare(study, folds)
        layers = list(variable_shapes(network.module, self.shape_in(study))["params"]) if self.frozen else []
        for layer in self.frozen:
            require_choice(f"layer of model {self.name!r}:", layer, layers)
        augmentation = dataclasses.replace(self.augmentation, sfreq=study.trials.sfreq)
        if network.extractors or study.trials.features:  # They are no waves, to be filtered, added or rotated.
            network = dataclasses.replace(network, whiten=False)
            augmentation = dataclasses.replace(augmentation, blend=0.0, rotate=0.0)
        # Features have no time to shift, and their rows are no channels.
        usable = Augmentation(mixup=augmentation.mixup, sfreq=augmentation.sfreq)
        if network.extractors and augmentation != usable:
            message = f"Model {self.name!r} learns from features, so of the keys under augment only mixup applies."
            augmentation, notes = usable, [*notes, Note("warning", message)]
        if self.loss is not None and augmentation.mixup:
            message = "augment.mixup mixes the classes, but a loss of your own gets one for each window. Unset it."
            raise UserError(study.trials.target.worded(message))
        if (self.patience or self.metrics) and not any(len(fold.validation) for fold in folds):
            raise UserError(
                f"No fold has validation trials for the {'patience' if self.patience else 'metrics'} of {self.name!r}. "
                "Raise protocol.validation_fraction, or give more trials."
            )
        sizes: dict[str, Any] = {"window_shape": self.shape_in(study), "num_classes": study.trials.target.num_outputs}
        network = dataclasses.replace(network, augmentation=augmentation, **sizes)
        if not network.runs_users_code:
            return network, notes
        network, found = rehearsed(network, *(study.design.groups[level].max() + 1 for level in ("person", "session")))
        return network, [*notes, *found]

    def reads(self, study: Study, fold: Fold) -> Exposure:
        in_company = fold.test if self.mixes_windows else fold.test[:0]
        return Exposure(labelled=fold.labelled, unlabelled=in_company)

    def described(self) -> dict[str, Any]:
        waves = {"whiten": self.whiten, "blend": self.augmentation.blend, "rotate": self.augmentation.rotate}
        parts = {"train": dict(self.own_settings), "waves": {key: value for key, value in waves.items() if value}}
        return super().described() | {name: part for name, part in parts.items() if part}

    def fingerprint(self) -> dict[str, Any]:
        return {"settings": dict(self.own_settings), **fingerprint(self)} if self.own_settings else {}

    @property
    def runs_users_code(self) -> bool:
        return super().runs_users_code or bool(self.loss or self.metrics) or not isinstance(self.optimizer, str)

    @property
    def runs_kernel(self) -> bool:
        """Whether it trains with a C++ kernel, once it is on its devices."""
        return self.fast_layers == forms.KERNEL or forms.runs_kernel(self.module)

    def measured(self, outputs: Outputs, batch: Batch) -> dict[str, np.float32]:
        """Returns the user's metrics of these windows."""
        values = {}
        for name, metric in self.metrics.items():
            with explaining(f"The metric {name!r} fails"):
                value = np.asarray(metric(outputs, batch)).astype(float, casting="same_kind")
            if value.shape not in ((), batch.target.shape):
                raise UserError(f"The metric {name!r} must give one number, or one for each window, not {value.shape}.")
            values[name] = np.float32(value.mean())
        return values

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        network, feed = self.on_devices(study, members)
        for wave in fit_in_waves(network, feed, store):
            wave = list(map(network._finished, wave))
            # A single epoch can take less time than saving it, and members that stop early finish one by one.
            store.keep(wave, now=self.epochs > 1 and not self.patience)
            yield from wave

    def predict(self, learned: Learned, x: np.ndarray, reference: np.ndarray | None = None) -> Logits:
        network, x = self.with_inputs(x)
        logits = compiled(NetworkMethod.logits, jax.default_backend())
        return in_batches(functools.partial(logits, network.on_this_device(), learned), x, BATCH)

    def embed(self, learned: Learned, x: np.ndarray) -> np.ndarray:
        network, x = self.with_inputs(x)
        embedding = compiled(NetworkMethod.embedding, jax.default_backend())
        return in_batches(functools.partial(embedding, network.on_this_device(), learned), x, BATCH)

    def on_this_device(self) -> Self:
        """Returns it for calls outside training, which run on JAX's default device."""
        platform = jax.default_backend()
        module, form = forms.for_device(self.module, platform), form_for(self.module, platform)
        return dataclasses.replace(self, module=module, fast_layers=form, sharing=Sharing())

    def on_devices(self, study: Study, members: Sequence[Member]) -> tuple[Self, Feed]:
        """Returns it for these data and its devices, and the feed that brings the two together."""
        network, trials, windowing = self.with_trials(study)
        shipped = is_shipped(type(network.module))
        layout = self.placement.layout(len(members), self.batch_size if network._splits_batches else 1)
        platform, shape = layout.devices[0].platform, (len(trials.ch_names), windowing.length)
        in_form = functools.partial(forms.for_device, network.module, platform)
        module = in_form(batch=self.batch_size // layout.splits)
        form = form_for(module, platform, training_shape=shape)
        # On a CPU, XLA uses its fast convolutions only outside loops. Our fast forms have none.
        stepwise = layout.on_cpu and (not module.fast if shipped else keeps_convolutions(module, shape, form))
        layout = dataclasses.replace(layout, stepwise=stepwise)
        network = dataclasses.replace(
            network,
            module=module,
            fast_layers=form,
            window_shape=shape,
            num_classes=trials.target.num_outputs,
            has_gaps=trials.features,
            sharing=Sharing(layout.splits, len(layout.devices)),
        )
        draw = functools.partial(network._draw, trials, windowing, session_numbers(trials.table))
        on_grid = self.crops_per_trial is None or network._takes_features
        feed = Feed(trials, windowing, members, layout, draw, self.batch_size, on_grid, hands_over=bool(self.patience))
        return network, fit_into_budget(self.placement.budget(), feed, in_form(), form)

    def constants(self, member: Member, feed: Feed) -> Constants:
        """Returns a member's constants, still without `per_window`."""
        validation, size = feed.windows(member, "validation"), feed.steps["validation"] * self.batch_size
        labels = member.fold.labels_in(feed.trials.table)[feed.windows(member, "train").rows]
        return Constants(
            member.key_data,
            self._scaling(member, feed) | feed.label_scale(member),
            np.float32(member.hyperparameters.get("learning_rate", self.learning_rate)),
            np.float32(member.hyperparameters.get("weight_decay", self.weight_decay)),
            self.class_weights(labels, self.num_classes).astype(np.float32) if self.balance_classes else None,
            self.criterion.targets(feed.trials, member.fold, validation, feed.labels(member), size=size),
            member.start and member.start["variables"],
            steps=np.int32(-(-len(labels) // self.batch_size)),
        )

    def precomputes(self, feed: Feed) -> bool:
        """Returns whether `precompute` would save work."""
        # Crops and augmented windows never come again, and a streamed window has no start to be looked up by.
        recur = self.crops_per_trial is None and not (self.augmentation or self.whole_batches or feed.chunk_steps)
        return recur and feed.layout.on_cpu and forms.window_constants(self.module) is not None

    def epoch_size(self, window_counts: np.ndarray) -> int:
        """Returns the windows in an epoch, given how many each training trial has."""
        count = len(window_counts) * self.crops_per_trial if self.crops_per_trial else int(window_counts.sum())
        size, steps = count - count % self.batch_size * self.whole_batches, self.min_epoch_steps
        if self.max_repeats:
            steps = min(steps, max(self.max_repeats * count // self.batch_size, 1))
        return size if -(-size // self.batch_size) >= steps else steps * self.batch_size

    @property
    def _splits_batches(self) -> bool:
        """Only in our own code is every statistic over the batch known."""
        return not self.runs_users_code and self.module.splits_batches

    def _finished(self, fitted: Fitted) -> Fitted:
        return dataclasses.replace(fitted, details={"kernel": self.runs_kernel})

    def _scaling(self, member: Member, feed: Feed) -> Learned:
        if member.start and "mean" in member.start:
            return {key: value for key, value in member.start.items() if key != "variables"}
        if self._takes_features:
            return {"mean": np.zeros(self.window_shape[0], "f"), "std": np.ones(self.window_shape[0], "f")}
        mean, std = feed.statistics.mean_and_std(member.fold.train)
        if not self.whiten or member.start:
            return {"mean": mean, "std": std}
        windows = feed.windowing.cut(feed.trials, member.fold.train)
        chosen = np.random.default_rng(member.key_data).permutation(len(windows))[: windows_to_fit(self.window_shape)]
        x = read_windows(feed.trials, windows.select(np.sort(chosen)), feed.windowing.length)
        return {"mean": mean, "std": std, "whitening": fit_whitening((x - mean[:, None]) / std[:, None])}

    def _draw(self, trials: Trials, windowing: Windowing, sessions: np.ndarray, member: Member, epoch: int) -> Windows:
        generator = np.random.default_rng([*member.key_data, epoch])
        if self.crops_per_trial is None:
            windows = windowing.cut(trials, member.fold.train)
        else:
            rows = member.fold.train.repeat(self.crops_per_trial)
            windows = windowing.crop(trials, rows, generator, on_grid=self._takes_features)
        windows = windows.shuffled(self.epoch_size(windowing.counts(trials)[member.fold.train]), generator)
        return self.arrange(windows, sessions, self.batch_size, generator) if self.arrange else windows
