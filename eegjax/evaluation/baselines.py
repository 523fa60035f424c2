"""Models that see no signal, only how often each class occurs outside the test set."""

import numpy as np
from jaxtyping import Float

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.splits import Fold


def guess_probabilities(name: str, trials: Trials, fold: Fold, windowing: Windowing) -> Float[np.ndarray, " class"]:
    """Returns how often the model answers each class: always the commonest, or each as often as it occurs."""
    rows = windowing.cut(trials, fold.labelled).rows
    counts = np.bincount(fold.labels_in(trials.table)[rows], minlength=len(trials.class_names))
    return np.eye(len(counts))[counts.argmax()] if name == "majority" else counts / counts.sum()
