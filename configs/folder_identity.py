"""Your own recordings: identify people on trials that training never saw.

python train.py --config configs/folder_identity.py --config.data.source=trials.csv
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "folder"
    config.data.target = "subject"
    config.protocol.name = "trial_kfold"
    config.model.name = "experts"
    # The rest applies if you name a network instead.
    config.train.epochs = 30
    config.train.batch_size = 32
    config.train.select_by = "balanced_accuracy"
    return config
