"""The EEG-Music challenge's identification task, as its baseline does it. It writes the file to hand in.

python train.py --config configs/eremus_identity.py --config.data.source=DIR
"""

from ml_collections import ConfigDict

from eegjax import load_config


def get_config() -> ConfigDict:
    config = load_config("eremus_emotion")
    config.data.target = "subject"
    config.protocol.vote = "mean_logits"
    return config
