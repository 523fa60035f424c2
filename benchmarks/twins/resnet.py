"""The one-dimensional ResNet of `plain_networks.py`."""

from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.twins.base import Twin


class Block(nn.Module):
    """Two convolutions, and a shortcut around them."""

    def __init__(self, layer: "type[Layer]", inputs: int, features: int, stride: int) -> None:
        super().__init__()
        self.first, self.second = layer(inputs, features, 3, stride), layer(features, features, 3, 1)
        self.shortcut = nn.Identity() if stride == 1 else layer(inputs, features, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.second(F.relu(self.first(x), inplace=True)) + self.shortcut(x), inplace=True)


class Layer(nn.Sequential):
    """A convolution and its batch norm."""

    def __init__(self, inputs: int, features: int, taps: int, stride: int) -> None:
        super().__init__(nn.Conv1d(inputs, features, taps, stride, taps // 2, bias=False), nn.BatchNorm1d(features))


class ImageLayer(Layer):
    """The same on images of one row, because only those can have their features last."""

    def __init__(self, inputs: int, features: int, taps: int, stride: int) -> None:
        conv = nn.Conv2d(inputs, features, (1, taps), (1, stride), (0, taps // 2), bias=False)
        nn.Sequential.__init__(self, conv, nn.BatchNorm2d(features))


class ResNet(Twin):
    """It has no dropout."""

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.5, tuned: bool = False
    ) -> None:
        super().__init__()
        self.tuned, layer = tuned, ImageLayer if tuned else Layer
        self.stem = layer(channels, 32, 7, 2)
        self.pool = nn.MaxPool2d((1, 3), (1, 2), (0, 1)) if tuned else nn.MaxPool1d(3, 2, 1)
        sizes = [(32, 32, 1), (32, 32, 1), (32, 64, 2), (64, 64, 1), (64, 128, 2), (128, 128, 1)]
        self.blocks = nn.Sequential(*(Block(layer, *size) for size in sizes))
        self.classifier = nn.Linear(128, num_classes)

    def forward(self, eeg: Tensor) -> Tensor:
        x = eeg.unsqueeze(2).contiguous(memory_format=self.memory_format) if self.tuned else eeg
        return self.classifier(self.blocks(self.pool(F.relu(self.stem(x), inplace=True))).flatten(2).mean(2))
