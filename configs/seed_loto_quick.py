"""`seed_loto` with early stopping, which the EEGain challenge's settings do not have. docs/speed.md has what it costs.

python train.py --config configs/seed_loto_quick.py --config.data.source=DIR
"""

from ml_collections import ConfigDict

from eegjax import load_config


def get_config() -> ConfigDict:
    config = load_config("seed_loto")
    config.train.patience = 40
    return config
