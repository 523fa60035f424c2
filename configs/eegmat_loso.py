"""Rest against mental arithmetic, leave one subject out. docs/default.md has the measured scores.

python train.py --config configs/eegmat_loso.py --config.data.source=DIR
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "eegmat"
    config.data.stop_seconds = 60.0  # Balances the classes, and leaves out the flat end of each file.
    config.protocol.name = "loso"
    config.model.name = "experts"
    # The rest applies if you name a network instead.
    config.model.dropout_rate = 0.25  # What the EEGNet paper recommends across subjects.
    config.train.epochs = 30
    config.train.batch_size = 32
    config.train.select_by = "balanced_accuracy"
    return config
