"""The architectures, as plain Linen modules from `(batch, channel, time)` to logits."""

from eegjax.models.channelnet import ChannelNet
from eegjax.models.convex import BandPower, Tangent
from eegjax.models.deepconvnet import DeepConvNet
from eegjax.models.dgcnn import DGCNN
from eegjax.models.eegnet import EEGNet
from eegjax.models.log_features import Logistic, ShrinkageLDA
from eegjax.models.registry import register
from eegjax.models.sequences import CNN1D, LSTM, DenseNetwork
from eegjax.models.shallowconvnet import ShallowConvNet
from eegjax.models.syncnet import SyncNet
from eegjax.models.torch_weights import load_torch_weights
from eegjax.models.tsception import TSception

__all__ = [
    "CNN1D",
    "DGCNN",
    "LSTM",
    "BandPower",
    "ChannelNet",
    "DeepConvNet",
    "DenseNetwork",
    "EEGNet",
    "Logistic",
    "ShallowConvNet",
    "ShrinkageLDA",
    "SyncNet",
    "TSception",
    "Tangent",
    "load_torch_weights",
    "register",
]
