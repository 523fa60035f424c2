"""EEGChannelNet."""

from collections.abc import Mapping
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp

from eegjax.models.base import EEG, EEGModel, Logits, block
from eegjax.models.layers import BatchNorm, Conv, Dense, Maps, Mode, Valid

_DILATIONS = (1, 2, 4, 8)
_SPATIAL_SCALES = 4


class ChannelNet(EEGModel):
    """Dilated temporal filters, spatial filters of several heights, then residual stages that halve the maps.

    Palazzo, Spampinato, Kavasidis, Giordano, Schmidt and Shah, "Decoding brain representations by multimodal learning
    of neural activity and visual features", IEEE TPAMI 43(11), 2021, with the EEG-Music baseline's sizes. The paper
    has four stages.

    Departures, only where the original fails: with an odd number of channels, spatial maps that have one row more
    than the others lose their last row; a spatial filter is at least one channel high; and a 3x3 convolution that would
    get fewer than three rows or columns pads them by one on each side. The temporal filters scale with the rate.

    Attributes:
        stride: Of the temporal filters, in samples. The cost of all later layers falls in proportion.
    """

    dropout_rate: float = 0.2
    temporal_filters: int = 10
    spatial_filters: int = 50
    stages: int = 2
    hidden: int = 1000
    adapt: bool = False
    stride: int = 2

    paper: ClassVar[str] = "Palazzo et al., IEEE TPAMI, 2021"
    own_data_sizes: ClassVar[Mapping[str, Any]] = {
        "temporal_filters": 2,
        "spatial_filters": 12,
        "hidden": 64,
        "stride": 8,
        "dropout_rate": 0.0,  # It drops whole maps, of which there are now few.
    }

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None) -> Logits:
        half, channels = self._samples(16), x.shape[1]
        self._require(x)
        mode: Mode = {"train": train, "valid": valid}

        def unit(x: Maps, name: str, features: int, size: tuple[int, int], **conv: Any) -> Maps:
            x = nn.relu(BatchNorm(x.shape[1], name=f"{name}_norm")(x, **mode))
            x = self.convolve(x, Conv(x.shape[1], features, size, name=name, **conv))
            return nn.Dropout(self.dropout_rate, broadcast_dims=(2, 3), deterministic=not train)(x)

        def square_unit(x: Maps, name: str, features: int, stride: int) -> Maps:
            padding = int(x.shape[2] < 3), int(x.shape[3] < 3)
            return unit(x, name, features, (3, 3), strides=(stride, stride), padding=padding)

        def conv_then_norm(x: Maps, name: str) -> Maps:
            x = self.convolve(x, Conv(x.shape[1], x.shape[1], (3, 3), padding=(1, 1), use_bias=False, name=name))
            return BatchNorm(x.shape[1], name=f"{name}_norm")(x, **mode)

        maps = []
        for index, dilation in enumerate(_DILATIONS):
            shape = {"strides": (1, self.stride), "dilation": (1, dilation), "padding": (0, half * dilation)}
            maps.append(unit(x[:, None], f"temporal_{index}", self.temporal_filters, (1, 2 * half + 1), **shape))
        x, maps, rows = jnp.concatenate(maps, axis=1), [], max(channels // 2, 1)
        for index in range(_SPATIAL_SCALES):
            height = max(channels // (index + 1), 1)
            shape = {"strides": (2, 1), "padding": ((height - 1) // 2, 0)}
            maps.append(unit(x, f"spatial_{index}", self.spatial_filters, (height, 1), **shape)[:, :, :rows])
        x = jnp.concatenate(maps, axis=1)

        for stage in range(self.stages):
            x = nn.relu(x + conv_then_norm(nn.relu(conv_then_norm(x, f"residual_{stage}a")), f"residual_{stage}b"))
            x = square_unit(x, f"down_{stage}", x.shape[1], stride=2)
        x = square_unit(x, "final", self.spatial_filters, stride=1)
        x = nn.relu(Dense(self.hidden, name="hidden_layer")(x.reshape(len(x), -1)))
        return Dense(self.num_classes, name="classifier")(x)

    @block
    def convolve(self, x: Maps, conv: Conv) -> Maps:
        """Applies one of the convolutions."""
        return conv(x)
