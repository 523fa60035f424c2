"""Using a trained model: loading, predicting, fine-tuning and exporting."""

from eegjax.trained.model import TrainedModel
from eegjax.trained.runs import load_model

__all__ = ["TrainedModel", "load_model"]
