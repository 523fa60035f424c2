"""Simulates trials that have a baseline and ratings, as in DREAMER, DEAP and AMIGOS."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from datasets_tfds.corpus import Peripheral
from eegjax.simulation.body_signals import BodySignals
from eegjax.simulation.generator import SignalGenerator
from eegjax.simulation.matlab_files import quantize
from eegjax.simulation.settings import SimulationSettings


class RatedTrials:
    """Makes ratings, and signals whose class rhythm follows valence.

    Args:
        low: The range of ratings in the low class.
        high: The range of ratings in the high class.
    """

    def __init__(
        self,
        ch_names: Sequence[str],
        settings: SimulationSettings,
        *,
        sfreq: float,
        low: tuple[float, float] = (1, 4),
        high: tuple[float, float] = (5.5, 9),
    ) -> None:
        self._settings, self._sfreq, self._ranges = settings, sfreq, np.array([low, high])
        self._watching = SignalGenerator(ch_names, sfreq=sfreq, effect=settings.effect, seed=settings.seed)
        self._resting = SignalGenerator(ch_names, sfreq=sfreq, effect=0, seed=settings.seed)

    def ratings(self, subject: int, clip: int) -> Float[np.ndarray, "3"]:
        """Returns valence, arousal and dominance."""
        rng = np.random.default_rng([self._settings.seed, 2, subject, clip])
        return rng.uniform(*self._ranges[_classes(subject, clip)].T).round(2)

    def baseline(self, subject: int, clip: int, num_samples: int) -> Float[np.ndarray, "channel time"]:
        """Returns the microvolts before a clip, which tell nothing about it."""
        return quantize(self._resting.trial(subject=subject, session=0, trial=clip, label=0, num_samples=num_samples))

    def stimulus(self, subject: int, clip: int, real_seconds: float) -> Float[np.ndarray, "channel time"]:
        """Returns the microvolts during a clip."""
        num_samples = round((self._settings.trial_seconds or real_seconds) * self._sfreq)
        label = _classes(subject, clip)[0]
        return quantize(
            self._watching.trial(subject=subject, session=1, trial=clip, label=label, num_samples=num_samples)
        )

    def body(
        self, subject: int, clip: int, channels: Sequence[Peripheral], num_samples: int, *, blank: float
    ) -> Float[np.ndarray, "channel time"]:
        """Returns the body's signals before and during a clip, which follow valence too, or else the value `blank`."""
        if not self._settings.body:
            return np.full((len(channels), num_samples), blank)
        times, label = np.arange(num_samples) / channels[0].sfreq, _classes(subject, clip)[0]
        body = BodySignals(self._settings, subject=subject, trial=clip, label=label, times=times)
        return np.stack([body.of(channel) for channel in channels])


def _classes(subject: int, clip: int) -> list[int]:
    """Returns 0 (low) or 1 (high) for valence, arousal and dominance.

    These are the bits of a counter, so any eight clips in a row have every mix of low and high.
    """
    return [(subject + clip) >> scale & 1 for scale in range(3)]
