"""One fitted method, of the one or several that a model averages."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array

from eegjax.errors import UserError
from eegjax.methods.adapted import Adapted
from eegjax.methods.catalog import make_method, module_class
from eegjax.methods.estimator import Estimator
from eegjax.methods.method import Learned, Logits, Member, Method, Study
from eegjax.methods.module_method import ModuleMethod
from eegjax.methods.store import Store
from eegjax.models.base import EEG
from eegjax.models.calling import class_of
from eegjax.models.fast.forms import portable
from eegjax.models.origins import class_from
from eegjax.models.registry import construct
from eegjax.splits import Fold
from eegjax.target.numbers import SCALE

# The inputs that the predictors of one model have in common, for one array of windows.
Shared = dict[str, tuple[Method, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Predictor:
    """A method with what it learned.

    Attributes:
        channels: The positions, among the model's channels, of those that it reads.
        weight: Its share of the average.
    """

    method: Method
    channels: Sequence[int]
    learned: Learned
    weight: float

    @classmethod
    def of(cls, entry: dict[str, Any], *, ch_names: Sequence[str], num_classes: int, sfreq: float) -> Self:
        """The inverse of `entry`, in which `network` is optional."""
        name, options, module = entry["model"], entry["options"], entry.get("network")
        if entry.get("pickled"):
            method: Method = Estimator(name=name, options=options)
        else:
            module = module or (class_from(entry["origin"], name) if "origin" in entry else module_class(name))
            if isinstance(module, type):
                module = construct(name, num_classes=num_classes, sfreq=sfreq, options=options, network=module)
            method = make_method(name, options, module=module)
        channels = [ch_names.index(channel) for channel in method.models()[0].channels(tuple(ch_names))]
        return cls(method, channels, entry["learned"], entry["weight"])

    @property
    def model(self) -> Method:
        """The method without its wrappers."""
        return self.method.models()[0]

    @property
    def module(self) -> Any:
        """Its Flax module, if it has one."""
        return self.model.module if isinstance(self.model, ModuleMethod) else None

    @property
    def adapts(self) -> bool:
        """Whether it needs windows of a new session before it can classify any."""
        return isinstance(self.method, Adapted)

    def entry(self) -> dict[str, Any]:
        """Returns what a saved model stores of it, and its module as `network`."""
        stored = {"model": self.model.name, "options": self.model.options, "learned": self.learned}
        return stored | self.model.described() | {"weight": self.weight, "network": self.module}

    def logits(self, x: np.ndarray, shared: Shared) -> Logits:
        """Returns the logits, by the same code as in training."""
        method, x = self._inputs(x, shared)
        return method.predict(self.learned, x)

    def embeddings(self, x: np.ndarray, shared: Shared) -> np.ndarray:
        """Returns what enters its last layer."""
        method, x = self._inputs(x, shared)
        return method.embed(self.learned, x)

    def variables(self) -> dict[str, Any]:
        """Returns a copy of the module's variables, with any `scaling` and `whitening`."""
        self._as_module_method("read as variables")
        scaling = {key: self.learned[key] for key in ("mean", "std", SCALE) if key in self.learned}
        of_input = {"scaling": scaling, "whitening": self.learned.get("whitening")}
        return jax.tree.map(np.array, self.learned["variables"] | {key: part for key, part in of_input.items() if part})

    def calibrated(self, x: np.ndarray, shared: Shared) -> Self:
        """Returns a copy that has adapted to the session of these windows."""
        method, x = self._inputs(x, shared)
        return (
            dataclasses.replace(self, learned=method.calibrated(self.learned, x))
            if isinstance(method, Adapted)
            else self
        )

    def portable_logits(self, x: EEG) -> Array:
        """Returns the logits in float32 from plain layers, which any back end can compile."""
        plain = dataclasses.replace(self._as_module_method("exported"), module=portable(self.module))
        return plain.logits(self.learned, x[:, np.asarray(self.channels)])

    def fine_tuned(self, study: Study, *, seed: int, **settings: float) -> Self:
        """Returns a copy after more training on all of a study's trials. The scaling stays as it is."""
        model, rows = self._as_module_method("fine-tuned"), np.arange(len(study.trials))
        method = make_method(model.name, model.options, module=model.module, cosine_half_period=None, **settings)
        member = Member(Fold("fine-tuning", rows, rows[:0], rows[:0]), seed, start=self.learned)
        (fitted,) = Store().fit(method.prepare(study, [member.fold])[0], study, [member])
        if fitted.diverged_epoch:
            raise UserError(f"Fine-tuning diverged in epoch {fitted.diverged_epoch}. Lower learning_rate.")
        return dataclasses.replace(self, learned=fitted.learned)

    def _inputs(self, x: np.ndarray, shared: Shared) -> tuple[Method, np.ndarray]:
        if (
            key := repr((self.model.name, self.model.options, self.channels, id(self.module and class_of(self.module))))
        ) not in shared:
            shared[key] = self.method.with_inputs(x[:, self.channels])
        return shared[key]

    def _as_module_method(self, use: str) -> ModuleMethod:
        if not isinstance(model := self.model, ModuleMethod):
            raise UserError(f"Model {model.name!r} is no Linen module, so it cannot be {use}. Use predict_proba.")
        return model
