"""A method of the user's own as the value of `model.name`: a class, a `Network` or a scikit-learn estimator."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from eegjax.errors import UserError, require_choice

CRITERIA = ("accuracy", "balanced_accuracy", "weighted_f1", "loss", "pearson", "spearman", "concordance")

_SET_BY_THE_DATA = ("num_classes", "sfreq", "parent", "name")


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """A Flax module and how to train it. Give it to `evaluate`, or as a config's `model.name`.

    A setting that you leave out comes from the config's `train`. Data from `from_arrays` have the config for your own
    recordings.

    Args:
        module: A Linen or NNX class, or the name of one of ours. It is built with those of `num_classes`, `sfreq`,
            `num_channels`, `num_samples`, `num_people`, `num_sessions` and `rngs` that it takes. It maps scaled
            windows of `(batch, channel, time)` to logits, or to a dict that has them under "logits". In regression,
            `num_classes` is 1, and that output is the number.
        loss: A function of the module's outputs and the batch, which has `target`, `person`, `session`, `valid` and
            `progress`. It returns one value for each window, or one for the batch.
        optimizer: Any of Optax's, such as `optax.adamw(1e-3)`. A schedule counts the steps of each fold.
        metrics: Functions like the loss, by name. After each epoch they get all validation windows, as NumPy arrays.
        select_by: The metric, or a value of `train.select_by`, whose highest value chooses the epoch.
        epochs: The most epochs that a fold trains for.
        batch_size: The windows in one step.
        patience: A fold stops after this many epochs without a better one.
        options: Further arguments of the module's constructor: numbers, text or lists.
        name: What results call it. By default the class's name.

    Examples:
        >>> import flax.linen as nn
        >>> import optax
        >>> class Net(nn.Module):
        ...     num_classes: int
        ...
        ...     @nn.compact
        ...     def __call__(self, x):
        ...         return nn.Dense(self.num_classes)(x.std(axis=2))
        >>> def loss(logits, batch):
        ...     return optax.softmax_cross_entropy_with_integer_labels(logits, batch.target)
        >>> network = eegjax.Network(Net, loss=loss, optimizer=optax.adamw(1e-2), epochs=3)
        >>> data = eegjax.load_data(eegjax.load_config("quickstart"))
        >>> results = eegjax.evaluate(network, data, protocol="loso")
        >>> results.history["epoch"].tolist()  # Of two folds.
        [1, 2, 3, 1, 2, 3]
    """

    module: Any
    _: dataclasses.KW_ONLY
    loss: Callable[[Any, Any], Any] | None = None
    optimizer: Any = None
    metrics: Mapping[str, Callable[[Any, Any], Any]] | None = None
    select_by: str | None = None
    epochs: int | None = None
    batch_size: int | None = None
    patience: int | None = None
    options: Mapping[str, Any] | None = None
    name: str | None = None

    def __new__(cls, *_: Any, **arguments: Any) -> Self:
        for name in arguments:
            require_choice("argument of Network:", name, [field.name for field in dataclasses.fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for key in ("epochs", "batch_size", "patience"):
            if (value := getattr(self, key)) is not None and not (
                isinstance(value, numbers.Integral) and int(value) > 0
            ):
                raise UserError(f"{key} is {value!r}. Give a whole number above 0.")
        if self.loss is not None and not callable(self.loss):
            raise UserError(f"loss is {self.loss!r}. Give a function of the module's outputs and the batch.")
        if self.optimizer is not None and not all(hasattr(self.optimizer, part) for part in ("init", "update")):
            raise UserError("optimizer must be one of Optax's, with its arguments given, such as optax.adamw(1e-3).")
        metrics = self.metrics or {}
        if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
            raise UserError("metrics must be a dict of functions, such as {'auc': my_auc}.")
        if odd := [name for name in metrics if not str(name).isidentifier() or name in ("loss", "score")]:
            raise UserError(f"A metric cannot be called {odd[0]!r}. Use letters, digits and _, but not loss or score.")
        if self.select_by is not None:
            require_choice("value of select_by", self.select_by, [*metrics, *CRITERIA])
        class_and_options(self)


class NamedMethod(str):
    """A name that carries its method. A config is stored as text, which then holds the name alone."""

    method: Any

    @classmethod
    def of(cls, name: str, method: Any) -> Self:
        named = cls(name)
        named.method = method
        return named

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def is_estimator(value: Any) -> bool:
    """Returns whether this is an instance that has scikit-learn's `fit` and `predict`."""
    return not isinstance(value, type) and hasattr(value, "fit") and hasattr(value, "predict")


def as_names(methods: Iterable[Any]) -> tuple[str, ...]:
    """Returns a different name for each method. A method that is listed twice counts once."""
    named: dict[str, str] = {}
    for name in map(_as_name, methods):
        method, stem, number = getattr(name, "method", None), str(name), 1
        while name in named and getattr(named[name], "method", None) is not method:
            if method is None:
                raise UserError(f"Two models are called {stem!r}. Give your Network another name.")
            name = NamedMethod.of(f"{stem} {(number := number + 1)}", method)
        named.setdefault(str(name), name)
    return tuple(named.values())


def class_and_options(network: Network) -> tuple[Any, dict[str, Any]]:
    """Returns the class of a network's module, and the arguments to build it with."""
    from flax import linen  # Here, because only this case needs JAX.

    from eegjax.models import registry

    module, options = network.module, dict(network.options or {})
    if isinstance(module, functools.partial) and not module.args:
        options, module = module.keywords | options, module.func
    elif isinstance(module, linen.Module):
        changed = (
            field.name for field in dataclasses.fields(module) if getattr(module, field.name) is not field.default
        )
        given = {name: getattr(module, name) for name in changed if name not in _SET_BY_THE_DATA}
        module, options = type(module), given | options
    kind = registry.find_network(module) if isinstance(module, str) else registry.checked_class(module)
    if not getattr(kind, "has_epochs", True):
        raise UserError(f"{kind.__name__} is solved and not trained by steps. Give its name in place of a Network.")
    for name, value in options.items():
        if not all(
            isinstance(item, str | int | float | None)
            for item in (value if isinstance(value, list | tuple) else [value])
        ):
            raise UserError(f"The option {name} is {value!r}, which cannot be stored. Make it the class's default.")
    return kind, {
        name: registry.FROM_DATA for name in registry.SIZES if name in registry.constructor_arguments(kind)
    } | options


def _as_name(method: Any) -> str:
    if isinstance(method, str):
        return method
    if is_estimator(method):
        steps = [step for _, step in getattr(method, "steps", [(None, method)]) if not isinstance(step, str | None)]
        return NamedMethod.of("+".join(type(step).__name__ for step in steps), method)
    from eegjax.models import registry

    kind = class_and_options(method)[0] if isinstance(method, Network) else method
    registered = next((name for name, known in registry.NETWORKS.items() if known is kind), None)
    if isinstance(method, Network):
        if method.name in (*registry.TRIVIAL_MODELS, registry.RECIPE):
            raise UserError(f"{method.name!r} is one of eegjax's own models. Give your Network another name.")
        return NamedMethod.of(method.name or registered or kind.__name__, method)
    if registered is None:
        registry.register(registered := getattr(kind, "__qualname__", ""), kind)
    return registered
