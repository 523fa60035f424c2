"""Models that see no signal, only how often each class occurs outside the test set."""

import numpy as np
from jaxtyping import Float

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.splits import Fold

_NEVER = -30.0  # A finite logit, so that logits can be averaged.


def guess_probabilities(name: str, trials: Trials, fold: Fold, windowing: Windowing) -> Float[np.ndarray, " class"]:
    """Returns how often the model answers each class: always the commonest, or each as often as it occurs."""
    rows = windowing.cut(trials, np.concatenate([fold.train, fold.validation])).rows
    counts = np.bincount(fold.labels_in(trials.table)[rows], minlength=len(trials.class_names))
    return np.eye(len(counts))[counts.argmax()] if name == "majority" else counts / counts.sum()


def guess_logits(
    name: str, trials: Trials, fold: Fold, windowing: Windowing, seed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the model's answers to the fold's validation windows and to its test windows."""
    probabilities, generator = guess_probabilities(name, trials, fold, windowing), np.random.default_rng(seed)

    def draw(rows: np.ndarray) -> np.ndarray:
        answers = generator.multinomial(1, probabilities, size=len(windowing.cut(trials, rows)))
        return np.where(answers, 0, _NEVER).astype(np.float32)

    return draw(fold.validation), draw(fold.test)
