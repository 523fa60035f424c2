"""Finding a user's class again when its model is loaded: in this process, or by importing it in another."""

import contextlib
import pkgutil
import warnings
from typing import Any

from eegjax.errors import UserError
from eegjax.models.code_digest import source_digest
from eegjax.models.registry import NETWORKS, checked_class

Origin = dict[str, Any]

# Two classes can have the same name and source, as when a function makes them, so the object's id is recorded too.
_KNOWN: dict[type, Origin] = {}


def origin_of(network: type) -> Origin:
    """Returns what a stored model records of a class."""
    if network not in _KNOWN:
        path = f"{network.__module__}:{network.__qualname__}"
        _KNOWN[network] = {"path": path, "code": source_digest(network), "id": id(network)}
    return _KNOWN[network]


def class_from(origin: Origin, name: str) -> Any:
    """Returns the class of a stored model, with a warning if it has been edited since."""
    if same := [network for network, known in _KNOWN.items() if known == origin]:
        return same[0]
    found = [NETWORKS[name]] if name in NETWORKS else []
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        found.append(checked_class(pkgutil.resolve_name(origin["path"])))
    found += [network for network, known in reversed(_KNOWN.items()) if known["path"] == origin["path"]]
    if not found:
        raise UserError(
            f"This model's class, {origin['path']}, cannot be imported. Put its module on Python's path, or define "
            f"the class and call eegjax.models.register({name!r}, the_class) before loading."
        )
    if unchanged := [network for network in found if source_digest(network) == origin["code"]]:
        return unchanged[0]
    warnings.warn(f"The code of {origin['path']} has changed since this model was trained.", stacklevel=2)
    return found[0]
