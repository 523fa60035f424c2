"""SEED-IV, leave one trial out, with the EEGain challenge's settings.

python train.py --config configs/seed_iv_loto.py --config.data.source=DIR
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "seed_iv"
    config.protocol.name = "loto"
    return config
