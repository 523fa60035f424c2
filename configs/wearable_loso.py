"""Signals of the body, as from a wristband: leave one subject out.

python train.py --config configs/wearable_loso.py --config.data.source=trials.csv

Time: 9 s on two CPU cores for 17 people with an Empatica E4, at rest or under stress.
Balanced accuracy on them: 0.726 (docs/body.md).
"""

from ml_collections import ConfigDict

from eegjax.config import own_data_config


def get_config() -> ConfigDict:
    config = own_data_config()
    config.data.dataset = "folder"
    config.data.window_seconds = 30.0
    config.protocol.name = "loso"
    config.protocol.balance = True  # Or meaningless labels could score below chance.
    return config
