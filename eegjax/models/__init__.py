"""The architectures, as plain Linen modules from `(batch, channel, time)` to logits."""

from eegjax.models.eegnet import EEGNet
from eegjax.models.tsception import TSception

__all__ = ["EEGNet", "TSception"]
