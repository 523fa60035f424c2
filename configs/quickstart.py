"""A small SIMULATED copy of SEED, leave one trial out. It needs no download, and says nothing about real EEG.

python train.py --config configs/quickstart.py

Time: 12 s on two CPU cores.
Balanced accuracy: 0.93.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "seed"
    config.simulation.enabled = True
    config.protocol.name = "loto"
    config.model.name = "eegnet"
    config.train.epochs = 10
    config.train.batch_size = 16
    config.train.learning_rate = 1e-2
    return config
