"""EEGNet (Lawhern et al., J. Neural Eng., 2018)."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.twins.base import Twin


class EEGNet(Twin):
    """Temporal filters, two spatial filters for each, and a separable convolution."""

    max_norms: ClassVar[Mapping[str, float]] = {"spatial": 1.0}

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.5, tuned: bool = False
    ) -> None:
        super().__init__()
        norm = partial(nn.BatchNorm2d, eps=1e-3, momentum=0.01)
        self.tuned = tuned
        self.temporal = nn.Conv2d(1, 8, (1, 64), padding=(0, 32), bias=False)
        self.temporal_norm = norm(8)
        self.spatial = nn.Conv2d(8, 16, (channels, 1), groups=8, bias=False)
        self.spatial_norm = norm(16)
        self.depthwise = nn.Conv2d(16, 16, (1, 16), padding=(0, 8), groups=16, bias=False)
        self.pointwise = nn.Conv2d(16, 16, 1, bias=False)
        self.separable_norm = norm(16)
        self.activation = nn.ELU(inplace=tuned)
        self.dropout = nn.Dropout(dropout_rate)
        # Each even kernel, padded equally on both sides, adds a sample.
        self.classifier = nn.Linear(16 * (((samples + 1) // 4 + 1) // 8), num_classes, bias=False)
        if tuned:
            self.arrange("channels_last")

    def forward(self, eeg: Tensor) -> Tensor:
        x = eeg.unsqueeze(1)
        x = self._filter_tuned(x) if self.tuned else self.spatial(self.temporal_norm(self.temporal(x)))
        x = self.dropout(F.avg_pool2d(self.activation(self.spatial_norm(x)), (1, 4)))
        if self.tuned:
            # The depthwise kernel is faster in this layout, whichever suits the layers before it.
            x = x.contiguous(memory_format=torch.channels_last)
        x = self.separable_norm(self.pointwise(self.depthwise(x)))
        x = self.dropout(F.avg_pool2d(self.activation(x), (1, 8)))
        return self.classifier(x.flatten(1))

    def _filter_tuned(self, x: Tensor) -> Tensor:
        # oneDNN is slower when it has to supply this much padding itself.
        x = self.temporal_norm(F.conv2d(F.pad(x, (32, 32)), self.temporal.weight))
        if x.is_contiguous():
            # With time innermost, a batched product is faster than the grouped convolution.
            return (self.spatial.weight.reshape(8, 2, -1) @ x).flatten(1, 2).unsqueeze(2)
        return self.spatial(x)
