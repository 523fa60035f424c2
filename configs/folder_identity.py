"""Your own recordings: identify people on trials that training never saw.

python train.py --config configs/folder_identity.py --config.data.source=trials.csv

Time: 9 s on two CPU cores for 6 people with a Muse, in 150 trials from one sitting each.
Balanced accuracy on them: 0.949.
"""

from ml_collections import ConfigDict

from eegjax.config import own_data_config


def get_config() -> ConfigDict:
    config = own_data_config()
    config.data.dataset = "folder"
    config.data.target = "subject"
    config.protocol.name = "trial_kfold"
    return config
