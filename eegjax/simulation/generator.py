"""EEG-like signals: a 1/f background, a posterior alpha rhythm, and a rhythm that depends on the class."""

from collections.abc import Sequence

import mne
import numpy as np
import scipy.fft
from jaxtyping import Float

from eegjax.data.channels import match_key

BACKGROUND_MICROVOLTS = 12.0
ALPHA_MICROVOLTS = 9.0
# Large, because EEGNet does not learn a rhythm of a third of this size from a dozen short trials.
CLASS_MICROVOLTS = 48.0

# Site and centre frequency in Hz for each class: off the midline, clear of alpha, and on even a 14-channel headset.
CLASS_RHYTHMS: tuple[tuple[str, float], ...] = (("FC5", 6.0), ("P8", 21.0), ("FC6", 15.0), ("P7", 28.0))
CLASS_RHYTHMS += (("F3", 18.0), ("F4", 25.0), ("T7", 35.0), ("T8", 5.0), ("F7", 39.0))
ALPHA_SITES = ("O1", "O2")

# No montage has SEED's cerebellar electrodes; these are their nearest neighbours.
_STAND_INS = {"cb1": "i1", "cb2": "i2"}


class SignalGenerator:
    """Makes the trials of a corpus. Each depends on the seed and its own ids only, never on what was made before."""

    def __init__(self, ch_names: Sequence[str], *, sfreq: float, effect: float, seed: int) -> None:
        self._sfreq, self._effect, self._seed = sfreq, effect, seed
        montage = mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"]
        self._montage = {name.lower(): position for name, position in montage.items()}
        self._positions = np.stack([self._position(name) for name in ch_names])
        # The mixing matrix models volume conduction. Each electrode's own noise, on the diagonal, keeps it full rank.
        mixing = self._spread(ch_names, metres=0.035) + 0.5 * np.eye(len(ch_names))
        self._mixing = mixing / np.linalg.norm(mixing, axis=1, keepdims=True)

    def trial(
        self, *, subject: int, session: int, trial: int, label: int, num_samples: int
    ) -> Float[np.ndarray, "channel time"]:
        """Returns float32 microvolts. The label picks the class rhythm and affects nothing else."""
        num_channels = len(self._positions)
        person = np.random.default_rng([self._seed, 0, subject])
        gains = person.lognormal(sigma=0.2) * person.lognormal(sigma=0.1, size=(num_channels, 1))
        exponent, alpha_hz = person.uniform(1.0, 1.5), person.uniform(9.0, 11.5)
        strengths = person.lognormal(sigma=[0.0, 0.25, 0.1])

        rng = np.random.default_rng([self._seed, 1, subject, session, trial])
        background, alpha, response = strengths * rng.lognormal(sigma=[0.08, 0.2, 0.1])
        length = scipy.fft.next_fast_len(num_samples, real=True)
        hz = scipy.fft.rfftfreq(length, 1 / self._sfreq)
        # The 1/f spectrum is flat below 1 Hz and has no DC, as after an amplifier's high-pass filter.
        aperiodic = np.where(hz > 0, np.maximum(hz, 1.0) ** -exponent, 0.0)
        site, class_hz = CLASS_RHYTHMS[label]

        sources = np.concatenate(
            [
                _coloured_noise(rng, aperiodic, count=num_channels, length=length),
                _coloured_noise(rng, _bell(hz - alpha_hz, width=0.8), count=len(ALPHA_SITES), length=length),
                _coloured_noise(rng, _bell(hz - class_hz, width=1.2), count=1, length=length),
            ]
        )
        projection = gains * np.hstack(
            [
                BACKGROUND_MICROVOLTS * background * self._mixing,
                ALPHA_MICROVOLTS * alpha * self._spread(ALPHA_SITES, metres=0.07),
                CLASS_MICROVOLTS * response * self._effect * self._spread([site], metres=0.05),
            ]
        )
        return projection.astype(np.float32) @ sources[:, :num_samples]

    def _position(self, name: str) -> Float[np.ndarray, "3"]:
        name = match_key(name)
        return self._montage[_STAND_INS.get(name, name)]

    def _spread(self, sites: Sequence[str], *, metres: float) -> Float[np.ndarray, "channel site"]:
        centres = np.stack([self._position(site) for site in sites])
        return _bell(np.linalg.norm(self._positions[:, None] - centres, axis=-1), width=metres)


def _bell(distance: np.ndarray, *, width: float) -> np.ndarray:
    return np.exp(-0.5 * (distance / width) ** 2)


def _coloured_noise(
    rng: np.random.Generator, power: Float[np.ndarray, " frequency"], *, count: int, length: int
) -> Float[np.ndarray, "count length"]:
    """Returns independent noises with this power spectrum and an expected variance of one."""
    spectrum = rng.standard_normal((count, 2 * len(power)), dtype=np.float32).view(np.complex64)
    amplitude = np.sqrt(power / (4 * power.sum())).astype(np.float32)
    return scipy.fft.irfft(spectrum * amplitude, n=length, norm="forward")
