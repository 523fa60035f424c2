"""PyTorch twins of the models: the baselines that speed is measured against."""

from benchmarks.twins.base import Twin
from benchmarks.twins.channelnet import ChannelNet
from benchmarks.twins.convnets import DeepConvNet, ShallowConvNet
from benchmarks.twins.eegnet import EEGNet
from benchmarks.twins.lstm import LSTM
from benchmarks.twins.recent import ATCNet, Conformer, TSMNet
from benchmarks.twins.resnet import ResNet
from benchmarks.twins.syncnet import SyncNet
from benchmarks.twins.tsception import TSception

TWINS: dict[str, type[Twin]] = {
    "tsception": TSception,
    "eegnet": EEGNet,
    "shallowconvnet": ShallowConvNet,
    "deepconvnet": DeepConvNet,
    "syncnet": SyncNet,
    "channelnet": ChannelNet,
    "lstm": LSTM,
    "tsmnet": TSMNet,
    "conformer": Conformer,
    "atcnet": ATCNet,
    "resnet": ResNet,
}

__all__ = ["TWINS", "Twin"]
