"""Registers the builders with TFDS by name, without importing them or TFDS, which alone takes a second."""

import sys
from collections.abc import Callable, Collection, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_REGISTRY = "tensorflow_datasets.core.registered"


def register(names: Collection[str], builder_class: Callable[[str], type]) -> None:
    """Lets `tfds.builder(name)` find `builder_class(name)`, whether TFDS has been imported or will be."""
    provider = _Provider(names, builder_class)
    if _REGISTRY in sys.modules:
        provider.add_to(sys.modules[_REGISTRY])
    else:
        sys.meta_path.insert(0, _RegistryWatcher(provider))


class _Provider:
    """A `DatasetBuilderProvider` of TFDS's that imports a builder when it is asked for."""

    def __init__(self, names: Collection[str], builder_class: Callable[[str], type]) -> None:
        self.has_dataset, self.get_builder_cls = names.__contains__, builder_class

    def add_to(self, registry: ModuleType) -> None:
        registry.add_dataset_builder_provider(self)  # Last, so that a user's own builder of the same name wins.


class _RegistryWatcher:
    """An import hook that adds the provider as soon as TFDS's registry is imported. Other finders locate it."""

    def __init__(self, provider: _Provider) -> None:
        self._provider = provider

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != _REGISTRY:
            return None
        others = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in others if hasattr(finder, "find_spec"))
        if (spec := next(filter(None, specs), None)) is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == _REGISTRY:  # A loader may serve several modules.
                self._provider.add_to(module)

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
