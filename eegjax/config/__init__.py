"""Configs. This package imports nothing heavy, so mistakes show at once."""

from eegjax.config.checks import as_tuple, checked_values, resolve
from eegjax.config.keys import OPEN_ENDED, SEARCHABLE, assign, default_config, flatten, require_key
from eegjax.config.shipped import load_config, shipped_configs

__all__ = [
    "OPEN_ENDED",
    "SEARCHABLE",
    "as_tuple",
    "assign",
    "checked_values",
    "default_config",
    "flatten",
    "load_config",
    "require_key",
    "resolve",
    "shipped_configs",
]
