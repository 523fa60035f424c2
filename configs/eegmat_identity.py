"""Who is it? Train on one recording of each person, test on the other, and then swap.

python train.py --config configs/eegmat_identity.py --config.data.source=DIR
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "eegmat"
    config.data.target = "subject"
    config.data.stop_seconds = 60.0
    config.protocol.name = "trial_kfold"
    config.protocol.num_folds = 2
    config.model.name = "experts"
    # The rest applies if you name a network instead.
    config.train.epochs = 30
    config.train.batch_size = 32
    return config
