"""Rest against mental arithmetic, leave one subject out.

python train.py --config configs/eegmat_loso.py --download

Time: 11 s on two CPU cores for the first 18 people, without the download.
Balanced accuracy on them: 0.665 (95% interval 0.52 to 0.81).
"""

from ml_collections import ConfigDict

from eegjax.config import own_data_config


def get_config() -> ConfigDict:
    config = own_data_config()
    config.data.dataset = "eegmat"
    config.data.stop_seconds = 60.0  # Balances the classes, and leaves out the flat end of each file.
    config.protocol.name = "loso"
    config.model.dropout_rate = 0.25  # For networks. The EEGNet paper recommends it across subjects.
    return config
