"""ShallowConvNet and DeepConvNet (Schirrmeister et al., Human Brain Mapping, 2017), with EEGain's sizes."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.twins.base import Twin


class _ConvNet(Twin):
    """Temporal and then spatial filters. The tuned twin merges the two, as braindecode does."""

    def __init__(self, channels: int, *, filters: int, length: int, tuned: bool) -> None:
        super().__init__()
        self.tuned = tuned
        self.temporal = nn.Conv2d(1, filters, (1, length))
        self.spatial = nn.Conv2d(filters, filters, (channels, 1), bias=False)
        self.norm = nn.BatchNorm2d(filters)

    def _filter(self, eeg: Tensor) -> Tensor:
        if not self.tuned:
            return self.norm(self.spatial(self.temporal(eeg.unsqueeze(1))))
        assert self.temporal.bias is not None
        spatial = self.spatial.weight[..., 0]
        weight = torch.einsum("ofc,fk->ock", spatial, self.temporal.weight[:, 0, 0])
        # The electrodes become the input features, which is the shape that oneDNN is written for.
        x, weight = (tensor.unsqueeze(2).contiguous(memory_format=self.memory_format) for tensor in (eeg, weight))
        return self.norm(F.conv2d(x, weight, spatial.sum(2) @ self.temporal.bias))


class ShallowConvNet(_ConvNet):
    """The logarithm of the filters' power."""

    max_norms: ClassVar[Mapping[str, float]] = {"temporal": 2.0, "spatial": 2.0}

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.5, tuned: bool = False
    ) -> None:
        super().__init__(channels, filters=40, length=25, tuned=tuned)
        self.dropout = nn.Dropout(dropout_rate)
        self.register_buffer("means", F.avg_pool1d(torch.eye(samples - 24), 75, 15))
        self.classifier = nn.Linear(40 * ((samples - 24 - 75) // 15 + 1), num_classes)

    def forward(self, eeg: Tensor) -> Tensor:
        x = self._filter(eeg).square()
        if self.tuned:  # The pools overlap, so a product is faster than the pooling kernel.
            x = x[:, :, 0] @ self.means if x.is_contiguous() else (self.means.T @ x[:, :, 0].mT).mT
        else:
            x = F.avg_pool2d(x, (1, 75), (1, 15))
        return self.classifier(self.dropout(x.clamp(min=1e-6).log()).flatten(1))


class DeepConvNet(_ConvNet):
    """Three more stages of convolution and max pooling."""

    max_norms: ClassVar[Mapping[str, float]] = {
        **dict.fromkeys(["temporal", "spatial", "stages.0.1", "stages.1.1", "stages.2.1"], 2.0),
        "classifier": 0.5,
    }

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.5, tuned: bool = False
    ) -> None:
        super().__init__(channels, filters=25, length=5, tuned=tuned)
        self.stages = nn.ModuleList(
            nn.Sequential(nn.Dropout(dropout_rate), nn.Conv2d(n, 2 * n, (1, 5), bias=False), nn.BatchNorm2d(2 * n))
            for n in (25, 50, 100)
        )
        for _ in range(4):
            samples = (samples - 4) // 3
        self.classifier = nn.Conv2d(200, num_classes, (1, samples))

    def forward(self, eeg: Tensor) -> Tensor:
        x = self._activate(self._filter(eeg))
        for stage in self.stages:
            x = self._activate(stage(x))
        return self.classifier(x).flatten(1)

    def _activate(self, x: Tensor) -> Tensor:
        # ELU is increasing, so it may follow the pool, on a third of the values.
        return F.elu(F.max_pool2d(x, (1, 3))) if self.tuned else F.max_pool2d(F.elu(x), (1, 3))
