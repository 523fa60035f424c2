"""EEGChannelNet (Palazzo et al., IEEE TPAMI, 2021), for an even number of channels from 30."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.twins.base import Twin


class Residual(nn.Sequential):
    """Two padded convolutions, added to their input."""

    def __init__(self, features: int) -> None:
        first, second = (nn.Conv2d(features, features, 3, padding=1, bias=False) for _ in range(2))
        super().__init__(first, nn.BatchNorm2d(features), nn.ReLU(inplace=True), second, nn.BatchNorm2d(features))

    def forward(self, x: Tensor) -> Tensor:
        return F.relu_(super().forward(x) + x)


class ChannelNet(Twin):
    """Dilated temporal filters, spatial filters of several heights, and two residual stages."""

    def __init__(
        self,
        num_classes: int,
        channels: int,
        samples: int,
        dropout_rate: float = 0.2,
        tuned: bool = False,
        sizes: tuple[int, int, int] = (10, 50, 1000),
    ) -> None:
        super().__init__()
        num_t, num_s, hidden = sizes

        def unit(features: int, *shape: Any, **conv: Any) -> nn.Module:
            layers = (nn.BatchNorm2d(features), nn.ReLU(inplace=True), nn.Conv2d(features, *shape, **conv))
            return nn.Sequential(*layers, nn.Dropout2d(dropout_rate, inplace=tuned))

        self.temporal = nn.ModuleList(
            unit(1, num_t, (1, 33), stride=(1, 2), dilation=(1, d), padding=(0, 16 * d)) for d in (1, 2, 4, 8)
        )
        heights = [channels // i for i in (1, 2, 3, 4)]
        self.spatial = nn.ModuleList(
            unit(4 * num_t, num_s, (h, 1), stride=(2, 1), padding=((h - 1) // 2, 0)) for h in heights
        )
        wide = 4 * num_s
        stages = [layer for _ in range(2) for layer in (Residual(wide), unit(wide, wide, 3, stride=2))]
        self.stages = nn.Sequential(*stages, unit(wide, num_s, 3), nn.Flatten())
        rows, columns = ((((size - 1) // 2) - 1) // 2 - 2 for size in (channels // 2, (samples + 1) // 2))
        self.classifier = nn.Sequential(
            nn.Linear(num_s * rows * columns, hidden), nn.ReLU(inplace=True), nn.Linear(hidden, num_classes)
        )

    def forward(self, eeg: Tensor) -> Tensor:
        x = torch.cat([unit(eeg.unsqueeze(1)) for unit in self.temporal], 1).contiguous(
            memory_format=self.memory_format
        )
        return self.classifier(self.stages(torch.cat([unit(x) for unit in self.spatial], 1)))
