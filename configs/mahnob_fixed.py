"""MAHNOB-HCI, valence, the EEGain challenge's fixed split of people, with its settings.

python train.py --config configs/mahnob_fixed.py --config.data.source=DIR

Time: about 18 minutes of training on two CPU cores, as estimated by --dry-run on a simulated copy at full size.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "mahnob"
    config.data.target = "valence"
    config.protocol.name = "fixed"
    config.model.options.tsception = {"kernel_seconds": (0.25, 0.125, 0.0625)}
    config.train.batch_size = 32
    config.train.learning_rate = 1e-4
    config.train.weight_decay = 0.01
    return config
