"""Simulated copies of corpora, in their real on-disk formats."""

from eegjax.simulation.simulator import SIMULATORS, cached_simulation, simulate

__all__ = ["SIMULATORS", "cached_simulation", "simulate"]
