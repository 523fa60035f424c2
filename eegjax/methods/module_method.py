"""What the methods that fit a Flax module share: building it, and giving it its channels or its features."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from datasets_tfds.bands import electrodes_of
from eegjax.compiling import model_options
from eegjax.data.channels import pick_channels
from eegjax.data.features import batch_shape, extract_features, join_features
from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing, in_batches
from eegjax.errors import UserError
from eegjax.methods.method import Learned, Method, Study
from eegjax.models.base import EEG
from eegjax.models.calling import channel_order, class_of, reads_features
from eegjax.models.origins import origin_of
from eegjax.models.registry import (
    NETWORKS,
    SIZES,
    build_network,
    count_parameters,
    find_network,
    is_shipped,
    with_sizes,
)
from eegjax.models.spectral import SpectralModel, extract, feature_identity
from eegjax.progress import progress_bar
from eegjax.splits import Fold

BATCH = 32  # Of windows that are classified outside training.


@dataclasses.dataclass(frozen=True)
class ModuleMethod(Method):
    """It is hashable, and the key of its compiled functions.

    Attributes:
        module: `prepare` builds it with `options`, if this is a class, or else None for the class of that `name`.
        balance_classes: Whether every class has the same weight in the loss.
        edition: Forces a user's module to be compiled again in each fit, because its class may have been edited.
    """

    module: Any = None
    _: dataclasses.KW_ONLY
    balance_classes: bool = False
    edition: object = None

    def __hash__(self) -> int:
        return hash((type(self.module), self.edition))  # A module's options need not be hashable.

    @abc.abstractmethod
    def logits(self, learned: Learned, x: EEG) -> Float[Array, "batch class"]:
        """Returns what `predict` does, as a pure function."""

    def channels(self, ch_names: tuple[str, ...]) -> tuple[str, ...]:
        return channel_order(self._module_class, ch_names)

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        # A network of the user's own that takes no mask gets the training mean for a missing value.
        is_own_network = self.has_epochs and not (
            is_shipped(self._module_class) or hasattr(self._module_class, "extractors")
        )
        are_entropies = study.trials.features and bool(electrodes_of(study.trials.ch_names))

        def for_entropies(module: Any) -> Any:
            return are_entropies and issubclass(module, SpectralModel) and module.options_for_entropies()

        filled = for_entropies(self._module_class) or {}
        if study.trials.features and not (reads_features(self._module_class) or is_own_network or filled):
            suitable = ", ".join(name for name, kind in NETWORKS.items() if reads_features(kind) or for_entropies(kind))
            problem = (
                "differential entropy, and model {!r} needs EEG"
                if are_entropies
                else "features with gaps, and model {!r} takes no mask"
            )
            raise UserError(
                f"These data are {problem.format(self.name)}. Use one of: {suitable}"
                f"{'; or set data.signals=eeg' * bool(study.trials.waves)}."
            )
        method = dataclasses.replace(self, balance_classes=self.balance_classes and bool(study.trials.class_names))
        if self.module is not None and not isinstance(self.module, type):
            return method, []
        shape, groups = self.shape_in(study), study.design.groups
        counts = (*shape, *(int(groups[level].max()) + 1 for level in ("person", "session")))
        options = with_sizes(self._module_class, {**filled, **self.options}, dict(zip(SIZES, counts, strict=True)))
        data: dict[str, Any] = {"num_classes": study.trials.target.num_outputs, "sfreq": study.trials.sfreq}
        module = build_network(self.name, network=self._module_class, options=options, window_shape=shape, **data)
        return dataclasses.replace(method, module=module, options=options), []

    def count_parameters(self, study: Study) -> int:
        return count_parameters(self.module, self.shape_in(study))

    def described(self) -> dict[str, Any]:
        return {} if is_shipped(self._module_class) else {"origin": origin_of(self._module_class)}

    @property
    def runs_users_code(self) -> bool:
        """Whether anything in it can have been edited since it was last compiled."""
        return not is_shipped(self._module_class)

    def shape_in(self, study: Study) -> tuple[int, int]:
        """Returns the channels and samples of the windows that the module takes."""
        return len(self.channels(study.trials.ch_names)), study.windowing.length

    def with_trials(self, study: Study) -> tuple[Self, Trials, Windowing]:
        """As `with_inputs`, for all trials. Features have no weights, so they are computed once, and cached."""
        method = dataclasses.replace(self, edition=object() if self.runs_users_code else None)
        order, trials = self.channels(study.trials.ch_names), study.trials
        trials = trials if order == trials.ch_names else pick_channels(trials, order)
        if not self.extractors:
            return method, trials, study.windowing
        with progress_bar("Computing features") as progress:
            cached = functools.partial(extract_features, trials, study.windowing, progress=progress)
            shape = batch_shape(trials, study.windowing)
            features = [
                cached(functools.partial(extract, extractor), identity=feature_identity(extractor, shape))
                for extractor in self.extractors
            ]
        return dataclasses.replace(method, module=self.module.clone(precomputed=True)), *join_features(features)

    def with_inputs(self, x: np.ndarray) -> tuple[Self, np.ndarray]:
        if not self.extractors:
            return self, x
        features = [in_batches(functools.partial(extract, extractor), x, BATCH) for extractor in self.extractors]
        return dataclasses.replace(self, module=self.module.clone(precomputed=True)), np.concatenate(features, axis=2)

    def class_weights(self, labels: np.ndarray, num_classes: int) -> Float[np.ndarray, " class"]:
        """Returns the weight of a window of each class. Their mean over the windows with these labels is 1."""
        counts = np.bincount(labels, minlength=num_classes)
        balanced = (counts > 0) * len(labels) / np.maximum(np.count_nonzero(counts) * counts, 1)
        return balanced if self.balance_classes else np.ones(num_classes)

    @property
    def _module_class(self) -> Any:
        return find_network(self.name) if self.module is None else class_of(self.module)

    @property
    def extractors(self) -> Sequence[Any]:
        """What computes the features that the module still needs."""
        has_them = getattr(self.module, "precomputed", False) or getattr(self.module, "entropies", False)
        return () if has_them else getattr(self.module, "extractors", ())


@functools.cache
def compiled(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """Returns a function whose first argument is a `ModuleMethod`, compiled for one device."""
    return jax.jit(function, static_argnums=0, compiler_options=model_options(jax.local_devices(backend=platform)[0]))
