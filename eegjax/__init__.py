"""Fast, leak-free cross-validation of EEG models with JAX."""

import lazy_loader

# Loaded on first use, so that importing the package and `eegjax --help` do not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submodules=["metrics", "models"],
    submod_attrs={
        "config": ["default_config", "load_config"],
        "errors": ["UserError"],
        "experiment": ["train_and_evaluate"],
    },
)
