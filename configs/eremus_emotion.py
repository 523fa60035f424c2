"""The EEG-Music challenge's emotion task, as its baseline does it. It writes the two files to hand in.

python train.py --config configs/eremus_emotion.py --config.data.source=DIR

Time: about 6 minutes of training on two CPU cores, as estimated by --dry-run on a simulated copy at full size.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "eremus"
    config.data.update(l_freq=None, h_freq=None, notch_freq=None)  # The organisers have filtered the pruned files.
    config.data.window_seconds = 10.0
    config.data.scaling = "trial"
    config.protocol.name = "fixed"
    config.protocol.validation_fraction = 0.18  # Two trials per person, and two people, if the split file lists none.
    config.protocol.vote = "majority"
    config.model.name = "eegnet"
    config.train.crops_per_trial = 1
    config.train.learning_rate = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    config.train.batch_size = (16, 32, 64)
    config.train.weight_decay = 5e-4
    config.train.label_smoothing = 0.0
    config.train.cosine_half_period = None
    config.train.select_by = "balanced_accuracy"
    config.train.select_per = "trial"
    return config
