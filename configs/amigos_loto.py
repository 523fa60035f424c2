"""AMIGOS, leave one trial out, with EEGain's settings.

python train.py --config configs/amigos_loto.py --config.data.source=DIR
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "amigos"
    config.data.variant = "short"  # EEGain leaves out the four long clips.
    config.data.target = "valence"
    config.data.l_freq = config.data.h_freq = None  # The download is already filtered.
    config.protocol.name = "loto"
    return config
