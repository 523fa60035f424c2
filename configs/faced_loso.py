"""FACED's nine emotions, leave one subject out. The new person watches clips that the model has been trained on.

python train.py --config configs/faced_loso.py --config.data.source=DIR

Time: 8 minutes on two CPU cores, with simulated signals at full size.
No score: we have not run the real signals.
"""

from ml_collections import ConfigDict

from eegjax.config import own_data_config


def get_config() -> ConfigDict:
    config = own_data_config()
    config.data.dataset = "faced"
    config.data.last_seconds = 30.0  # As in the corpus's own processed files. Every clip then counts the same.
    config.data.reference = ("average",)
    config.protocol.name = "loso"
    config.protocol.update(balance=True, num_folds=3)  # For the protocols that hold clips out. An emotion has three.
    return config
