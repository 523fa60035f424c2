"""A network's loss: any function from a batch's logits and examples to one value per window."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import optax
from jaxtyping import Array, Bool, Float, Int

from eegjax.models.base import Logits


class Examples(NamedTuple):
    """What is known of each window of a training batch.

    Attributes:
        targets: One-hot classes, or their shares after mixup.
        weights: The weight of its class.
        valid: False for the padding of a short batch, whose losses are ignored.
        person: A number that is equal for the windows of one person. `session` is the same for sessions.
    """

    targets: Float[Array, "batch class"]
    weights: Float[Array, " batch"] | int
    valid: Bool[Array, " batch"]
    person: Int[Array, " batch"]
    session: Int[Array, " batch"]


# A loss that declares `per_window = True` looks at no other window, so that a batch may be split over devices.
Loss = Callable[[Logits, Examples], Float[Array, " batch"]]


@dataclasses.dataclass(frozen=True)
class CrossEntropy:
    """Weighted cross-entropy with smoothed labels."""

    label_smoothing: float = 0.01

    per_window = True

    def __call__(self, logits: Logits, examples: Examples) -> Float[Array, " batch"]:
        targets = optax.smooth_labels(examples.targets, self.label_smoothing)
        return examples.weights * optax.softmax_cross_entropy(logits, targets)
