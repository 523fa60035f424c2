"""DGCNN on SEED's feature files: each session's first nine clips against its last six, as in the literature.

python train.py --config configs/seed_dgcnn.py --config.data.source=DIR

Time: 10 minutes on two CPU cores, on a simulated copy at full size.
No score: we have not run the real corpus.
"""

from ml_collections import ConfigDict

from eegjax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(dataset="seed", variant="de_lds", window_seconds=1.0)
    config.data.update(sfreq=None, l_freq=None, h_freq=None, notch_freq=None)
    config.protocol.update(name="chronological", train_trials=9)
    # The last epoch is tested. Nine clips leave none to validate on, and the test clips must not choose it.
    config.protocol.validation_fraction = config.train.select_by = None
    config.model.name = "dgcnn"
    # LibEER's values for this set-up.
    config.train.update(epochs=80, batch_size=16, learning_rate=1.5e-3, optimizer="adamw", weight_decay=1e-4)
    config.train.update(cosine_half_period=None, label_smoothing=0.0)
    return config
