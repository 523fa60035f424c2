"""The clock finds the rate and the gaps under each way in which programs stamp samples."""

import numpy as np
import pytest

from eegjax.readers.recordings.clock import Clock


def arriving(times, generator, *, burst):
    """Each burst is stamped on arrival, a little late, with microseconds between its samples."""
    groups = np.arange(len(times)) // burst
    last = times[np.minimum((groups + 1) * burst, len(times)) - 1]
    return last + generator.uniform(0, 0.004, groups.max() + 1)[groups] + np.arange(len(times)) % burst * 2e-6


def stalling(times, generator):
    return np.where((times > 10) & (times < 13), 13 + (times - 10) * 1e-4, times)


STAMPING = {
    "exact": lambda times, generator: times,
    "milliseconds": lambda times, generator: times.round(3),
    "whole seconds": lambda times, generator: np.floor(times + 0.4),
    "jitter": lambda times, generator: (
        times + generator.uniform(-0.007, 0.007, len(times) // 12 + 1).repeat(12)[: len(times)]
    ),
    "late chunks": lambda times, generator: times + generator.uniform(0.002, 0.04, len(times)).repeat(32)[: len(times)],
    "packets": lambda times, generator: arriving(times, generator, burst=12),
    "buffers": lambda times, generator: arriving(times, generator, burst=120),
    "a stall that catches up": stalling,
    "sparse": lambda times, generator: np.where(np.arange(len(times)) % 4 == 2, np.nan, times),
}


@pytest.mark.parametrize("stamping", STAMPING)
@pytest.mark.parametrize("sfreq", [125, 250, 256, 1000])
def test_stamps_without_a_loss_give_the_rate_and_no_gap(stamping, sfreq):
    times = np.arange(60 * sfreq + 37) / sfreq
    clock = Clock.from_stamps(1.6e9 + STAMPING[stamping](times, np.random.default_rng(sfreq)))
    assert (len(clock.stretches), clock.nominal_rate) == (1, sfreq)
    assert clock.at_rate(sfreq).sample_at(30) == 30 * sfreq


@pytest.mark.parametrize("stamping", STAMPING)
def test_a_dropout_is_found_and_later_onsets_follow_the_clock(stamping):
    times = np.delete(np.arange(15000), np.s_[6000:6840]) / 250
    clock = Clock.from_stamps(STAMPING[stamping](times, np.random.default_rng(0))).at_rate(250)
    assert [(stretch.start, stretch.stop) for stretch in clock.stretches] == [(0, 6000), (6000, 14160)]
    assert clock.sample_at(25) == 6000
    assert clock.sample_at(40) == pytest.approx(10000 - 840, abs={"exact": 0, "late chunks": 3}.get(stamping, 2))


def test_many_short_losses_do_not_lower_the_rate():
    kept = np.flatnonzero(np.arange(20000) % 200 < 188)
    clock = Clock.from_stamps((kept / 256).round(3))
    assert (clock.nominal_rate, len(clock.stretches)) == (256, 100)


@pytest.mark.parametrize("stamping", STAMPING)
def test_many_long_gaps_do_not_lower_the_rate(stamping):
    lost = np.cumsum([0, 9, 9, 10, 20, 30, 33, 52, 53, 700]).repeat(1080)
    clock = Clock.from_stamps(STAMPING[stamping](np.arange(len(lost)) / 256 + lost, np.random.default_rng(0)))
    assert clock.nominal_rate == 256
    assert {stretch.start for stretch in clock.stretches} >= set(range(0, len(lost), 1080))


def test_long_pauses_between_bursts_are_no_gaps():
    samples = np.arange(40 * 1280)
    clock = Clock.from_stamps(samples // 1280 * 5 + samples % 1280 * 2e-5)
    assert (clock.rate, len(clock.stretches)) == (pytest.approx(256, rel=0.015), 1)


def test_onsets_follow_a_clock_that_drifts():
    clock = Clock.from_stamps(np.arange(150_000) / 251).at_rate(250)
    assert clock.agrees_with(250) and not clock.agrees_with(256)
    assert clock.sample_at(500) == 500 * 251


def test_after_a_restart_time_counts_on():
    clock = Clock.from_stamps(np.tile(np.arange(1000) / 100, 2))
    assert (clock.restarts, clock.sample_at(12)) == (1, 1200)


@pytest.mark.parametrize("stamps", [np.zeros(500), np.full(500, np.nan), np.arange(45) * 2e-6])
def test_stamps_that_hardly_move_are_no_clock(stamps):
    assert Clock.from_stamps(stamps) is None
