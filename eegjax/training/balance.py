"""Giving every class the same weight in a loss."""

import numpy as np
from jaxtyping import Float, Int
from sklearn.utils.class_weight import compute_class_weight


def class_weights(labels: Int[np.ndarray, " window"], num_classes: int) -> Float[np.ndarray, " class"]:
    """Returns the weight of a window of each class. Their mean over the windows is 1."""
    weights, present = np.zeros(num_classes), np.unique(labels)
    weights[present] = compute_class_weight("balanced", classes=present, y=labels)
    return weights
