"""The config of these work directories. Their data are random numbers."""

from pathlib import Path

import eegjax


def get_config():
    config = eegjax.load_config("folder_loso")
    config.data.update(source=Path(__file__).with_name("trials.csv"), window_seconds=0.5)
    config.model.update(name=("eegnet", "experts"), combine="average", dropout_rate=0.0)
    config.train.update(epochs=2, batch_size=8)
    return config
