"""What every twin has in common."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import nn


class Twin(nn.Module):
    """A model from windows `(batch, channel, time)` at 128 Hz to logits.

    Every twin is built as `(num_classes, channels, samples, dropout_rate=0.5, tuned=False)` and registers its layers in
    order of execution. A tuned twin has the same parameters and computes the same function, with faster operators.

    Attributes:
        max_norms: For each constrained layer, the largest norm that training allows each of its filters.
        arrangements: The ways to run the tuned twin. Which is fastest depends on the
            processor and the shape.
    """

    max_norms: ClassVar[Mapping[str, float]] = {}
    arrangements: ClassVar[tuple[str, ...]] = ("channels_last", "contiguous")
    arrangement = "default"

    @property
    def memory_format(self) -> torch.memory_format:
        return torch.channels_last if self.arrangement.startswith("channels_last") else torch.contiguous_format

    def arrange(self, name: str) -> None:
        """Switches a tuned twin to one of its `arrangements`. Call it before building the optimiser."""
        if name not in self.arrangements:
            raise ValueError(f"Unknown arrangement {name!r}. Choose one of: {', '.join(self.arrangements)}.")
        self.arrangement = name
        self.to(memory_format=self.memory_format)

    @torch.no_grad()
    def constrain(self) -> None:
        """Shrinks the filters that exceed their max norm. Call it after each optimiser step."""
        for name, limit in self.max_norms.items():
            self.get_parameter(f"{name}.weight").renorm_(p=2, dim=0, maxnorm=limit)
