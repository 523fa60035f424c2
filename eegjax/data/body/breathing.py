"""The rate and depth of breathing, from a belt or a sensor of airflow."""

import numpy as np

from eegjax.data.body.moving import Features, Samples, Times, between, filtered, logarithm, moving_mean

BREATH_SECONDS = 10  # Two breaths at rest.

_RATES = (4, 45)  # In breaths a minute.
_LEAST_POWER = 0.5  # Of a channel's power, the share that is as slow as breathing. A loose belt gives only noise.


def respiration_features(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    """Returns the breaths per minute, and the logarithm of their depth."""
    import neurokit2

    # NeuroKit2's own filter fails on a slow channel, and keeps the pulse of a fast one.
    steady = filtered(samples - samples.mean(), sfreq, 0.05, None)
    clean = filtered(steady, sfreq, None, 1)
    found = neurokit2.rsp_findpeaks(clean, sampling_rate=sfreq)
    peaks, troughs = found["RSP_Peaks"], found["RSP_Troughs"]
    edges, rates = (peaks + 0.5) / sfreq, 60 * sfreq / np.diff(peaks)
    is_breath = (rates >= _RATES[0]) & (rates <= _RATES[1])
    slow, whole = (moving_mean(x**2, sfreq, edges[1:], BREATH_SECONDS) for x in (clean, steady))
    is_breath &= slow >= _LEAST_POWER * whole
    depths = logarithm(clean[peaks] - clean[troughs[: len(peaks)]])[1:]
    return {
        "rate": between(edges, np.where(is_breath, rates, np.nan), times),
        "log_depth": between(edges, np.where(is_breath, depths, np.nan), times),
    }
