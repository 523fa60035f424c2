"""SEED, the EEGain challenge's fixed split of people, with its settings.

python train.py --config configs/seed_fixed.py --config.data.source=DIR
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "seed"
    config.protocol.name = "fixed"
    return config
