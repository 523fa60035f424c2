"""Using a trained model: loading, predicting, fine-tuning and exporting."""

import sys
import types

from eegjax.trained.model import TrainedModel
from eegjax.trained.runs import load_model

__all__ = ["TrainedModel", "load_model"]

# Pickles of the first release hold objects of a class `Part` from this module. `TrainedModel` reads their attributes.
sys.modules[f"{__name__}.parts"] = types.ModuleType(f"{__name__}.parts")
vars(sys.modules[f"{__name__}.parts"])["Part"] = types.SimpleNamespace
