"""The settings of a simulation, and checks of their ranges."""

import dataclasses
import math
import numbers

from eegjax.errors import UserError

MIN_TRIAL_SECONDS = 1.0
MAX_TRIAL_SECONDS = 3600.0
MAX_EFFECT = 100.0

# Where a corpus hides its test labels, its simulation leaves them in a table of this name.
TRUE_LABELS_FILE = "true_labels.csv"


@dataclasses.dataclass(frozen=True)
class SimulationSettings:
    """The size and content of a simulation. `trial_seconds` is None for the real corpus's lengths.

    Without `body`, the channels beside the EEG are blank. Without `features`, a corpus's feature files are left out.
    """

    subjects: int
    sessions: int
    trial_seconds: float | None
    effect: float
    seed: int
    body: bool = True
    features: bool = True


def whole_number(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Returns a setting as an `int`, if it is one and lies in the range."""
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        bounds = f"from {low} to {high}" if math.isfinite(high) else f"of at least {low}"
        raise UserError(f"The simulation's {name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def real_number(name: str, value: object, low: float, high: float) -> float:
    """Returns a setting as a `float`, if it is a number in the range."""
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise UserError(f"The simulation's {name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)
