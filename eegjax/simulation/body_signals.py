"""Signals of the body. In the higher class the heart and the breath are faster, and the skin responds more often."""

import numpy as np
import scipy
from jaxtyping import Float

from datasets_tfds.corpus import Peripheral
from eegjax.simulation.settings import SimulationSettings

# The waves of one beat: each one's delay after the R peak and width in seconds, and its height.
_ECG_WAVES = ((-0.17, 0.025, 120), (-0.03, 0.01, -120), (0, 0.012, 1100), (0.03, 0.01, -220), (0.26, 0.05, 280))
_PULSE_WAVES = ((0.3, 0.09, 1000), (0.55, 0.11, 350))
_LEAD_SECONDS = 20  # Responses from before the trial are still fading in it.


class BodySignals:
    """One person's body in one trial. Voltages are in microvolts.

    Args:
        label: 1 for the higher class, and 0 for the lower one.
    """

    def __init__(
        self, settings: SimulationSettings, *, subject: int, trial: int, label: int, times: np.ndarray
    ) -> None:
        self._person = np.random.default_rng([settings.seed, 3, subject]).lognormal(sigma=[0.08, 0.4, 0.1, 0.03])
        self._rng = rng = np.random.default_rng([settings.seed, 4, subject, trial, len(times)])
        self._times, self._arousal = times, min(settings.effect, 4) * label + rng.normal(0, 0.15)
        self._breath_hz = 0.23 * self._person[2] * (1 + 0.2 * self._arousal)
        interval = 0.88 / self._person[0] / (1 + 0.15 * self._arousal)
        steady = np.arange(rng.uniform(-2, -1), times[-1] + 2, interval)
        self._beats = steady + 0.025 * np.sin(2 * np.pi * self._breath_hz * steady) + rng.normal(0, 0.008, len(steady))

    def of(self, channel: Peripheral) -> Float[np.ndarray, " time"]:
        """Returns a channel. Those of the heart share their beats."""
        rng, times, kind = self._rng, self._times, channel.kind
        noise = rng.standard_normal(len(times))
        if kind in ("ecg", "ppg"):
            waves = _ECG_WAVES if kind == "ecg" else _PULSE_WAVES
            return 15 * noise + sum(height * self._bumps(self._beats + delay, width) for delay, width, height in waves)
        if kind == "eda":
            microsiemens = 4 * self._person[1] + 0.25 * self._responses() + 0.001 * noise
            return 1e6 / microsiemens if "Ohm" in channel.unit else microsiemens
        if kind == "respiration":
            return 500 * np.sin(2 * np.pi * self._breath_hz * times + rng.uniform(0, 7)) + 10 * noise
        if kind == "temperature":
            return 32 * self._person[3] + rng.normal(0, 0.2) + rng.normal(0, 0.002) * times + 0.005 * noise
        if kind == "eog":
            return 8 * noise + 250 * self._bumps(self._events(per_minute=15), 0.06)
        return 6 * np.exp(0.3 * self._arousal) * noise

    def _events(self, per_minute: float) -> np.ndarray:
        seconds = self._times[-1] + _LEAD_SECONDS
        return np.sort(self._rng.uniform(-_LEAD_SECONDS, self._times[-1], self._rng.poisson(per_minute * seconds / 60)))

    def _bumps(self, centres: np.ndarray, width: float) -> np.ndarray:
        """Returns a bell curve around the nearest centre."""
        centres = np.concatenate([[-1e6], centres, [1e6]])
        after = np.searchsorted(centres, self._times)
        distance = np.minimum(self._times - centres[after - 1], centres[after] - self._times)
        return np.exp(-0.5 * np.minimum(distance / width, 20) ** 2)

    def _responses(self) -> np.ndarray:
        """Each rises within two seconds, and fades over several."""
        period = self._times[1] - self._times[0]
        edges = np.arange(-round(_LEAD_SECONDS / period), len(self._times) + 1) * period
        impulses = np.histogram(self._events(per_minute=3 * 3**self._arousal), edges)[0]
        slow, fast = (scipy.signal.lfilter([1], [1, -np.exp(-period / seconds)], impulses) for seconds in (4, 0.75))
        return (slow - fast)[-len(self._times) :]
