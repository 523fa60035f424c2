"""SEED-IV, leave one trial out, with the EEGain challenge's settings.

python train.py --config configs/seed_iv_loto.py --config.data.source=DIR

Time: about 5.3 days of training on two CPU cores, as estimated by --dry-run on a simulated copy at full size.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "seed_iv"
    config.protocol.name = "loto"
    return config
