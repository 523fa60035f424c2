"""Your own recordings: leave one subject out.

python train.py --config configs/folder_loso.py --config.data.source=trials.csv

Time: 11 s on two CPU cores for 12 people who look at one of three flickering lights, in 576 trials of 4 s.
Balanced accuracy on them: 0.824 (docs/default.md).
"""

from ml_collections import ConfigDict

from eegjax.config import own_data_config


def get_config() -> ConfigDict:
    config = own_data_config()
    config.data.dataset = "folder"
    config.protocol.name = "loso"
    config.protocol.balance = True  # Or meaningless labels could score below chance.
    return config
