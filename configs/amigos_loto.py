"""AMIGOS, leave one trial out, with EEGain's settings.

python train.py --config configs/amigos_loto.py --config.data.source=DIR

Within people EEGain uses all 20 clips, not only the short ones. Unlike EEGain, this leaves out the 5 s before each.

Time: about 15 hours of training on two CPU cores, as estimated by --dry-run on a simulated copy at full size.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "amigos"
    config.data.target = "valence"
    config.data.l_freq = config.data.h_freq = None  # The download is already filtered.
    config.protocol.name = "loto"
    return config
