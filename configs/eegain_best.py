"""Our entry for the EEGain challenge: one procedure for every corpus and both tracks. It has not met the real corpora.

eegjax track dependent --config eegain_best --source DIR

Time: 15 minutes for this track on two CPU cores, and 2 more for the independent one, on simulated copies at full
size.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.window_seconds = 8.0
    config.protocol.validation_fraction = config.train.select_by = None
    config.model.name = "experts"
    return config
