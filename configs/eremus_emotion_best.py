"""Our entry for the EEG-Music challenge's emotion task. It has not met the real corpus.

python train.py --config configs/eremus_emotion_best.py --config.data.source=DIR

Time: under a minute on two CPU cores, on a simulated copy at full size.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "eremus"
    config.data.update(l_freq=None, h_freq=None, notch_freq=None)  # The organisers have filtered the pruned files.
    config.data.window_seconds = 4.0
    config.protocol.name = "fixed"
    config.protocol.validation_fraction = 0.18  # Two trials per person, and two people, if the split file lists none.
    config.model.name = "experts"
    return config
