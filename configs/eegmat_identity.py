"""Who is it? Train on one recording of each person, test on the other, and then swap.

python train.py --config configs/eegmat_identity.py --download

Time: 12 s on two CPU cores for the first 18 people, without the download.
Balanced accuracy on them: 0.905 (95% interval 0.81 to 1).
"""

from ml_collections import ConfigDict

from eegjax.config import own_data_config


def get_config() -> ConfigDict:
    config = own_data_config()
    config.data.dataset = "eegmat"
    config.data.target = "subject"
    config.data.stop_seconds = 60.0
    config.protocol.name = "trial_kfold"
    config.protocol.num_folds = 2
    return config
