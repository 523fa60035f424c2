"""DREAMER, the EEGain challenge's fixed split of people, with its settings.

python train.py --config configs/dreamer_fixed.py --config.data.source=DIR

Time: about 31 minutes of training on two CPU cores, as estimated by --dry-run on a simulated copy at full size.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "dreamer"
    config.data.target = "valence"
    config.data.window_seconds = 4.0
    config.train.batch_size = 32
    config.protocol.name = "fixed"
    return config
