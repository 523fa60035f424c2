"""A table with one row of features for each window: leave one subject out.

python train.py --config configs/table_loso.py --config.data.source=features.csv

Time: 5 s on two CPU cores for 11 features from 17 people's wristbands, at rest or under stress.
Balanced accuracy on them: 0.720.
"""

from ml_collections import ConfigDict

from eegjax.config import own_data_config


def get_config() -> ConfigDict:
    config = own_data_config()
    config.data.dataset = "table"
    config.data.update(sfreq=None, l_freq=None, h_freq=None, notch_freq=None)
    config.data.window_seconds = 1.0  # For a table it counts rows.
    config.protocol.name = "loso"
    config.protocol.balance = True  # Or meaningless labels could score below chance.
    return config
