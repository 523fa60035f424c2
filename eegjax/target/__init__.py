"""What is predicted, classes or a number, and all that differs between the two."""

from eegjax.target.classes import Classes
from eegjax.target.interface import UNLABELLED, Labels, Target, is_labelled
from eegjax.target.numbers import Numbers

__all__ = ["TASKS", "UNLABELLED", "Classes", "Labels", "Numbers", "Target", "is_labelled", "target_for", "target_of"]

TASKS: dict[str, type[Target]] = {"classification": Classes, "regression": Numbers}


def target_of(labels: Labels) -> Target:
    """Returns the target of a trial table's labels. Integers are the indices of classes, and floats are numbers."""
    return Numbers() if labels.dtype.kind == "f" else Classes(int(labels.max(initial=0)) + 1)


def target_for(count: int) -> Target:
    """Returns the target of a model with this many outputs, or of a result with this many class names."""
    return Classes(count) if count > 1 else Numbers()
