"""`seed_loto` with early stopping, which the EEGain challenge's settings do not have. docs/speed.md has what it costs.

python train.py --config configs/seed_loto_quick.py --config.data.source=DIR

Time: an estimated 16 to 26 hours on two CPU cores, if its models stop as early as on other tasks.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import load_config


def get_config() -> ConfigDict:
    config = load_config("seed_loto")
    config.train.patience = 40
    return config
