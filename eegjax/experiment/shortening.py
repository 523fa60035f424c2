"""The ways to shorten a long run: those that apply to its plan, as they are typed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.data.targets import people_of
from eegjax.evaluation.scope import DEFAULT_MODEL
from eegjax.experiment.plan import Plan
from eegjax.methods.network.training import NetworkMethod
from eegjax.models.fast import direct_kernel
from eegjax.models.fast.forms import kernel_of
from eegjax.models.fast.kernels import SWITCH
from eegjax.models.rewriting.accelerating import form_for, keeps_convolutions

_PATIENCE, _FEWEST_PEOPLE, _FACTOR = 40, 4, 5
_IN_PARTS = {"loto": "trial_kfold", "loso": "subject_kfold"}
_ARGUMENTS = {"model.name": "the method {!r}", "protocol.name": "protocol={!r}"}  # Of `evaluate`.


def ways_to_shorten(plan: Plan, workdir: Path | None = None) -> str:
    """Returns the text for a long run. With its `workdir`, it also says how to see the result so far."""
    config, is_call = plan.config, "name" in plan.description
    networks = [model for model in plan.method.models() if isinstance(model, NetworkMethod)]

    def typed(key: str, value: Any) -> str:
        if not is_call:
            return f"--config.{key}={value}"
        return _ARGUMENTS[key].format(value) if key in _ARGUMENTS else f"settings={ {key: value} }"

    ways = [
        (typed(key, value), effect)
        for key, value, effect in (*_less_training(plan, networks), *_fewer_models(plan))
        if not plan.unused([key]) and not (is_call and key.startswith("data."))
    ]
    is_seed_loto = (config.data.dataset, config.protocol.name, config.model.name) == ("seed", "loto", "tsception")
    if is_seed_loto and not (config.train.patience or is_call):
        ways.insert(0, ("--config seed_loto_quick", "is seed_loto with early stopping"))
    width = max((len(flag) for flag, _ in ways), default=0)
    lines = ["To shorten it, start another run with any of these:"] * bool(ways)
    lines += [f"  {flag:{width}}  {effect}" for flag, effect in ways]
    if jax.default_backend() == "cpu":
        faster = "more cores, a GPU or a TPU" if networks else "more cores"
        lines.append(f"This run would be faster with {faster}.")
        if any(map(_lacks_kernel, networks)):
            lines.append(f"Its C++ kernel is not running, which needs a compiler such as g++, and {SWITCH} unset.")
    if workdir:
        lines.append(f"It can be stopped and resumed. `eegjax report {workdir}` scores the people who have finished.")
    return "\n".join(lines)


def _less_training(plan: Plan, networks: list[NetworkMethod]) -> Iterator[tuple[str, Any, str]]:
    config, epochs = plan.config, max((network.epochs for network in networks), default=0)
    if epochs > 2 * _PATIENCE and config.protocol.validation_fraction != 0 and not any(n.patience for n in networks):
        yield "train.patience", _PATIENCE, f"stops a model after {_PATIENCE} epochs without a better one"
    if epochs >= _FACTOR:
        yield "train.epochs", epochs // _FACTOR, f"in place of {epochs}"
    if (first := config.train.pretrain_epochs) >= _FACTOR:
        yield "train.pretrain_epochs", first // _FACTOR, f"in place of {first}"
    # Options and starting weights belong to the model that they were given for.
    if networks and not (first or config.model.start or config.model.options or config.model.search):
        if config.model.name != "eegnet" and not config.model.adapt:
            yield "model.name", "eegnet", "is a small network"
        if not config.train.adaptation:
            yield "model.name", DEFAULT_MODEL, "is the default model, which has no epochs"


def _fewer_models(plan: Plan) -> Iterator[tuple[str, Any, str]]:
    config, table = plan.config, plan.study.trials.table
    if config.model.seeds > 1:
        yield "model.seeds", 1, f"in place of {config.model.seeds}"
    for key in ("model.name", "model.dropout_rate", "train.learning_rate", "train.weight_decay", "train.batch_size"):
        if isinstance(values := config[key], tuple) and len(values) > 1:
            yield key, values[0], f"in place of a search over {len(values)} values"
    if plan.permutations:
        yield "protocol.permutations", 0, f"leaves out {len(plan.permutations)} repeats of the whole run"
    people, protocol = people_of(table), config.protocol.name
    names = people.unique()
    parts = config.protocol.num_folds * (len(names) if protocol == "loto" else 1)
    if protocol in _IN_PARTS and parts < len(plan.folds):
        yield "protocol.name", _IN_PARTS[protocol], f"has up to {parts} folds in place of {len(plan.folds)}"
    elif protocol.endswith("kfold") and config.protocol.num_folds > 3:
        yield "protocol.num_folds", 3, f"in place of {config.protocol.num_folds}"
    # Evenly spread, as people are often listed class by class.
    some = names[np.linspace(0, len(names) - 1, max(len(names) // _FACTOR, _FEWEST_PEOPLE)).astype(int)]
    per_class = people[people.isin(some)].groupby(table["label"]).nunique().reindex(table["label"].unique())
    if protocol != "fixed" and len(some) < len(names) and (per_class > 1).all():
        yield "data.subjects", ",".join(some), f"takes {len(some)} of the {len(names)} people"


def _lacks_kernel(network: NetworkMethod) -> bool:
    convolves = form_for(network.module, "cpu") and keeps_convolutions(network.module, network.window_shape, False)
    kernel = direct_kernel.KERNEL if convolves else kernel_of(network.module)
    return kernel is not None and kernel.library() is None
