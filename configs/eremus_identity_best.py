"""Our entry for the EEG-Music challenge's identity task. It has not met the real corpus.

python train.py --config configs/eremus_identity_best.py --config.data.source=DIR
"""

from ml_collections import ConfigDict

from eegjax import load_config


def get_config() -> ConfigDict:
    config = load_config("eremus_emotion_best")
    config.data.target = "subject"
    return config
