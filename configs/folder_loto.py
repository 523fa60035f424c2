"""Your own recordings: leave one trial out.

python train.py --config configs/folder_loto.py --config.data.source=trials.csv
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "folder"
    config.protocol.name = "loto"
    config.protocol.balance = True  # Or meaningless labels could score below chance.
    config.model.name = "experts"
    # The rest applies if you name a network instead.
    config.train.epochs = 30
    config.train.batch_size = 32
    config.train.select_by = "balanced_accuracy"
    return config
