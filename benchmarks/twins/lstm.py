"""One LSTM layer of 32 units, averaged over time."""

from typing import ClassVar

from torch import Tensor, nn

from benchmarks.twins.base import Twin


class LSTM(Twin):
    """It takes no mask, so that it can use oneDNN's fused kernel."""

    arrangements: ClassVar[tuple[str, ...]] = ("contiguous",)

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.5, tuned: bool = False
    ) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, 32)
        self.dropout = nn.Dropout(dropout_rate)
        self.classifier = nn.Linear(32, num_classes)

    def forward(self, eeg: Tensor) -> Tensor:
        return self.classifier(self.dropout(self.lstm(eeg.permute(2, 0, 1))[0].mean(0)))
