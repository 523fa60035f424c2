"""Configs. This package imports nothing heavy, so mistakes show at once."""

from eegjax.config.checks import as_tuple, config_with, override, resolve, with_values
from eegjax.config.keys import (
    MIN_EPOCH_STEPS,
    OPEN_ENDED,
    OWN_DATA_TRAINING,
    SEARCHABLE,
    assign,
    default_config,
    flatten,
    own_data_config,
    require_key,
)
from eegjax.config.shipped import load_config, shipped_configs

__all__ = [
    "MIN_EPOCH_STEPS",
    "OPEN_ENDED",
    "OWN_DATA_TRAINING",
    "SEARCHABLE",
    "as_tuple",
    "assign",
    "config_with",
    "default_config",
    "flatten",
    "load_config",
    "override",
    "own_data_config",
    "require_key",
    "resolve",
    "shipped_configs",
    "with_values",
]
