"""The configs of the work directories for what this release added, by name. Paths are relative to this folder."""

import flax.linen as nn
import numpy as np
import optax
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegjax


class Mine(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(nn.Conv(2, (5,))(x.swapaxes(1, 2)).std(axis=1))


def loss(logits, batch):
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch.target)


def config_for(model, source, **data):
    config = eegjax.load_config("folder_loso")
    config.data.update({"source": source, "window_seconds": 0.5} | data)
    config.model.name = model
    config.train.update(epochs=2, batch_size=8)
    return config


def configs():
    pipeline = make_pipeline(FunctionTransformer(np.std, kw_args={"axis": 2}), LogisticRegression())
    return {
        "own": config_for(eegjax.Network(Mine, loss=loss, optimizer=optax.sgd(0.1)), "trials.csv"),
        "estimator": config_for(pipeline, "trials.csv"),
        "numbers": config_for("eegnet", "rated.csv", task="regression"),
        "body": config_for("experts", "wrists/trials.csv", window_seconds=10.0),
    }
