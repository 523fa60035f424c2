"""PyTorch twins of the models: the baselines that speed is measured against."""

from benchmarks.twins.base import Twin
from benchmarks.twins.eegnet import EEGNet
from benchmarks.twins.tsception import TSception

TWINS: dict[str, type[Twin]] = {"tsception": TSception, "eegnet": EEGNet}

__all__ = ["TWINS", "Twin"]
