"""Our entry for the EEG-Music challenge's identity task. It has not met the real corpus.

python train.py --config configs/eremus_identity_best.py --config.data.source=DIR

Time: under a minute on two CPU cores, on a simulated copy at full size.
"""

from ml_collections import ConfigDict

from eegjax import load_config


def get_config() -> ConfigDict:
    config = load_config("eremus_emotion_best")
    config.data.target = "subject"
    return config
