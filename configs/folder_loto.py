"""Your own recordings: leave one trial out.

python train.py --config configs/folder_loto.py --config.data.source=trials.csv
"""

from ml_collections import ConfigDict

from eegjax.config import own_data_config


def get_config() -> ConfigDict:
    config = own_data_config()
    config.data.dataset = "folder"
    config.protocol.name = "loto"
    config.protocol.balance = True  # Or meaningless labels could score below chance.
    return config
