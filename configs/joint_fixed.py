"""Valence on the EEGain challenge's four corpora at once, on their 14 shared channels and fixed splits of people.

python train.py --config configs/joint_fixed.py --config.data.source=DIR

Time: about 71 minutes of training on two CPU cores, as estimated by --dry-run on simulated copies at full size.
No score: we have not run the real corpora.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "joint"
    config.data.target = "valence"
    config.protocol.name = "fixed"
    return config
