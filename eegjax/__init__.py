"""Fast, leak-free cross-validation of EEG models with JAX."""

import lazy_loader

__version__ = "0.3.0"

# The names in `__init__.pyi` are loaded on first use, so that importing the package does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
