"""TSception (Ding et al., IEEE Trans. Affective Computing, 2022)."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.twins.base import Twin

FILTERS = 15


class Block(nn.Module):
    """Convolution, leaky ReLU and a mean pool in time."""

    def __init__(self, features: int, kernel: tuple[int, int], *, pool: int, tuned: bool) -> None:
        super().__init__()
        self.conv = nn.Conv2d(features, FILTERS, kernel, stride=(kernel[0], 1))
        self.pool = pool
        self.tuned = tuned

    def forward(self, x: Tensor) -> Tensor:
        if not self.tuned:
            return F.avg_pool2d(F.leaky_relu(self.conv(x)), (1, self.pool))
        # The pool would drop these samples, and without them it can be a reshape.
        remainder = (x.shape[-1] - self.conv.kernel_size[1] + 1) % self.pool
        x = F.leaky_relu_(self.conv(x[..., :-remainder] if remainder else x))
        if x.is_contiguous():
            # With time innermost, a product is faster than the pooling kernel.
            return x.unflatten(-1, (-1, self.pool)) @ x.new_full((self.pool,), 1 / self.pool)
        return F.avg_pool2d(x, (1, self.pool))


class TSception(Twin):
    """Temporal filters at three scales, spatial filters over the head and each hemisphere, and their fusion."""

    arrangements: ClassVar[tuple[str, ...]] = (*Twin.arrangements, "channels_last_chunked", "contiguous_chunked")

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.5, tuned: bool = False
    ) -> None:
        super().__init__()
        self.temporal = nn.ModuleList(Block(1, (1, length), pool=8, tuned=tuned) for length in (64, 32, 16))
        self.temporal_norm = nn.BatchNorm2d(FILTERS)
        self.spatial = nn.ModuleList(
            Block(FILTERS, (height, 1), pool=2, tuned=tuned) for height in (channels, channels // 2)
        )
        self.spatial_norm = nn.BatchNorm2d(FILTERS)
        self.fusion = Block(FILTERS, (3, 1), pool=4, tuned=tuned)
        self.fusion_norm = nn.BatchNorm2d(FILTERS)
        self.classifier = nn.Sequential(
            nn.Linear(FILTERS, 32), nn.ReLU(inplace=tuned), nn.Dropout(dropout_rate), nn.Linear(32, num_classes)
        )
        if tuned:
            self.arrange("channels_last")

    def _filter(self, x: Tensor) -> Tensor:
        return torch.cat([block(x) for block in self.temporal], dim=3)

    def forward(self, eeg: Tensor) -> Tensor:
        x = eeg.unsqueeze(1)
        # A few windows at a time keep the activations in cache until they are pooled.
        chunked = self.arrangement.endswith("chunked")
        x = torch.cat([self._filter(chunk) for chunk in x.split(4)]) if chunked else self._filter(x)
        x = self.temporal_norm(x)
        x = self.spatial_norm(torch.cat([block(x) for block in self.spatial], dim=2))
        x = self.fusion_norm(self.fusion(x))
        return self.classifier(x.mean(dim=(2, 3)))
