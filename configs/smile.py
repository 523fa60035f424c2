"""The SMILE challenge: stress from an hour of heart and skin features. It writes answer.zip.

python train.py --config configs/smile.py --config.data.source=DIR

Time: 28 s on two CPU cores, on a simulated copy at full size.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "smile"
    config.data.features = "hand_crafted"
    config.data.update(sfreq=None, l_freq=None, h_freq=None, notch_freq=None)
    config.data.window_seconds = 3600.0
    config.protocol.name = "fixed"
    config.model.name = ("dense", "cnn1d", "lstm")
    config.train.epochs = 50
    config.train.batch_size = 32
    return config
