"""SEED, leave one trial out, with the EEGain challenge's settings.

python train.py --config configs/seed_loto.py --config.data.source=DIR

Time: an estimated 3.5 to 5.5 days on two CPU cores, from a simulated copy (docs/speed.md).
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "seed"
    config.protocol.name = "loto"
    return config
