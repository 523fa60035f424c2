"""The EEG-Music challenge's identification task, as its baseline does it. It writes the file to hand in.

python train.py --config configs/eremus_identity.py --config.data.source=DIR

Time: about 6 minutes of training on two CPU cores, as estimated by --dry-run on a simulated copy at full size.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import load_config


def get_config() -> ConfigDict:
    config = load_config("eremus_emotion")
    config.data.target = "subject"
    config.protocol.vote = "mean_logits"
    return config
