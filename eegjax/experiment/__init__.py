"""From a config to results. Nothing below this package reads a config."""

from eegjax.experiment.run import train_and_evaluate

__all__ = ["train_and_evaluate"]
