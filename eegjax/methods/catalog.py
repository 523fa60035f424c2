"""The methods by `model.name`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from eegjax.errors import require_choice
from eegjax.methods.adapted import Adapted, can_adapt
from eegjax.methods.experts.stacking import Experts
from eegjax.methods.linear import Linear
from eegjax.methods.method import Method
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.trivial import Trivial
from eegjax.models.registry import NETWORKS, RECIPE, find_network

# The one list of methods that have a name. A Linen module, ours or a user's, is fitted by one of the other three.
METHODS: dict[str, type[Method]] = {"majority": Trivial, "random": Trivial}


def module_class(name: str) -> Any:
    """Returns the Linen class of this name, or None for one of `METHODS` or the recipe."""
    if ":" not in name:
        require_choice("model", name, [*NETWORKS, *METHODS, RECIPE])
    return find_network(name) if name in NETWORKS or ":" in name else None


def make_method(name: str, options: Mapping[str, Any], **settings: Any) -> Method:
    """Returns the method of a model, with those of the settings that it has fields for. `module` may be one."""
    module = settings.get("module") or module_class(name)
    if module is None:
        kind = METHODS[name]
    elif getattr(module, "has_epochs", True):
        kind = NetworkMethod
    else:
        kind = Experts if getattr(module, "is_stacked", False) else Linear
    fields = {field.name for field in dataclasses.fields(kind)}
    method = kind(name=name, options=options, **{key: value for key, value in settings.items() if key in fields})
    return Adapted(method) if can_adapt(module) and options.get("adapt", module.adapt) else method
