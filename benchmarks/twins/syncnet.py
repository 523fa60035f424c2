"""SyncNet (Li et al., NeurIPS, 2017)."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.twins.base import Twin


class SyncNet(Twin):
    """Gabor filters over all channels, and a max pool."""

    arrangements: ClassVar[tuple[str, ...]] = (*Twin.arrangements, "contiguous_by_tap", "contiguous_by_phase")

    def __init__(
        self,
        num_classes: int,
        channels: int,
        samples: int,
        dropout_rate: float = 0.5,
        tuned: bool = False,
        filters: int = 1,
    ) -> None:
        super().__init__()
        self.amplitude = nn.Parameter(torch.empty(channels, filters).uniform_(-0.05, 0.05))
        self.phase = nn.Parameter(0.05 * torch.randn(channels, filters))
        self.omega = nn.Parameter(torch.rand(filters))
        self.beta = nn.Parameter(0.05 * torch.rand(filters))
        self.bias = nn.Parameter(torch.zeros(filters))
        self.register_buffer("time", torch.arange(-20.0, 20.0))
        self.classifier = nn.Linear(filters * ((samples + 39) // 40), num_classes)

    def forward(self, eeg: Tensor) -> Tensor:
        x = self._by_phase(eeg) if self.arrangement.endswith("phase") else self._direct(eeg)
        return self.classifier(F.relu(F.max_pool1d(F.pad(x + self.bias[:, None], (19, 20)), 40)).flatten(1))

    def _direct(self, eeg: Tensor) -> Tensor:
        waves = torch.cos(self.omega[:, None, None] * self.time + self.phase.T[..., None])
        weight = self.amplitude.T[..., None] * waves * torch.exp(-self.beta[:, None, None] * self.time**2)
        if self.arrangement.endswith("tap"):
            taps = F.pad(weight.mT.flatten(0, 1) @ eeg, (19, 20)).unflatten(1, (-1, 40))
            # Each tap is read one sample further on than the one before.
            strides = (*taps.stride()[:2], taps.stride(2) + 1, 1)
            return taps.as_strided((*taps.shape[:3], eeg.shape[2]), strides).sum(2)
        x = F.pad(eeg, (19, 20)).unsqueeze(2).contiguous(memory_format=self.memory_format)
        return F.conv2d(x, weight.unsqueeze(2))[:, :, 0]

    def _by_phase(self, eeg: Tensor) -> Tensor:
        """By the angle sum, each filter is two mixtures of the channels, each filtered by one wave."""
        mixing = self.amplitude.T[:, None] * torch.stack([self.phase.T.cos(), -self.phase.T.sin()], 1)
        angles = self.omega[:, None] * self.time
        waves = torch.stack([angles.cos(), angles.sin()], 1) * torch.exp(-self.beta[:, None, None] * self.time**2)
        mixed = mixing.flatten(0, 1).expand(len(eeg), -1, -1).bmm(eeg)
        return F.conv1d(F.pad(mixed, (19, 20)), waves, groups=len(waves))

    @torch.no_grad()
    def constrain(self) -> None:
        self.beta.clamp_(min=0)
