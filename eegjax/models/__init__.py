"""The architectures, as plain Linen modules from `(batch, channel, time)` to logits."""

import sys

from eegjax.models import log_features, registry
from eegjax.models.atcnet import ATCNet
from eegjax.models.channelnet import ChannelNet
from eegjax.models.conformer import Conformer
from eegjax.models.convex import SVM, BandPower, Tangent
from eegjax.models.deepconvnet import DeepConvNet
from eegjax.models.dgcnn import DGCNN
from eegjax.models.eegnet import EEGNet
from eegjax.models.experts import RidgeExperts
from eegjax.models.log_features import Logistic, ShrinkageLDA
from eegjax.models.registry import channel_order as channel_order
from eegjax.models.registry import register as register
from eegjax.models.sequences import CNN1D, LSTM, DenseNetwork
from eegjax.models.shallowconvnet import ShallowConvNet
from eegjax.models.syncnet import SyncNet
from eegjax.models.torch_weights import load_torch_weights as load_torch_weights
from eegjax.models.tsception import TSception
from eegjax.models.tsmnet import TSMNet

# The one list of the models that we ship, by their `model.name`.
registry.ship(
    tsception=TSception,
    eegnet=EEGNet,
    channelnet=ChannelNet,
    syncnet=SyncNet,
    deepconvnet=DeepConvNet,
    shallowconvnet=ShallowConvNet,
    tsmnet=TSMNet,
    conformer=Conformer,
    atcnet=ATCNet,
    lstm=LSTM,
    cnn1d=CNN1D,
    dense=DenseNetwork,
    dgcnn=DGCNN,
    bandpower=BandPower,
    tangent=Tangent,
    svm=SVM,
    lda=ShrinkageLDA,
    logistic=Logistic,
    experts=RidgeExperts,
)

__all__ = ["channel_order", "load_torch_weights", "register"]
__all__ += [network.__name__ for network in registry.NETWORKS.values()]

sys.modules[f"{__name__}.linear"] = log_features  # Pickles of the first release name it so.
