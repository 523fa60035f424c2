"""The units that a file states: in a header, in a row of their own or in a column's name."""

import re
from collections.abc import Sequence

_PREFIXES = {
    "": 1e6,
    "m": 1e3,
    "milli": 1e3,
    "u": 1.0,
    "\xb5": 1.0,
    "\u03bc": 1.0,
    "micro": 1.0,
    "n": 1e-3,
    "nano": 1e-3,
}
_PREFIX = f"({'|'.join(_PREFIXES)})"
_VOLTAGE = re.compile(rf"[(\[]?{_PREFIX}v(?:olts?)?[)\]]?")
_TIME = re.compile(rf"[(\[]?{_PREFIX}s(?:ec(?:onds?)?)?[)\]]?")
_CONDUCTANCE = re.compile(rf"{_PREFIX}(?:s|siemens|mho)")
_NAME_AND_UNIT = re.compile(r"(.*\S)(?:\s*[(\[]\s*(\w+)\s*[)\]]|[\s_/]+([^\W_]{2}))")


def microvolts_in(unit: str) -> float | None:
    """Returns the factor that converts this unit to microvolts, or None if it is not a voltage."""
    return _PREFIXES[match[1]] if (match := _VOLTAGE.fullmatch(unit.lower())) else None


def microsiemens_in(unit: str) -> float | None:
    """Returns the factor that converts this unit to microsiemens, or None if it is not a conductance."""
    return _PREFIXES[match[1]] if (match := _CONDUCTANCE.fullmatch(unit.lower())) else None


def holds_units(cells: Sequence[str]) -> bool:
    """Returns whether all filled cells are voltages or times."""
    filled = [cell.lower() for cell in cells if cell not in ("", "-")]
    return bool(filled) and all(_VOLTAGE.fullmatch(cell) or _TIME.fullmatch(cell) for cell in filled)


def split_unit(name: str) -> tuple[str, float | None]:
    """Returns a name such as "Fp1 (mV)" or "Fp1_uV" without its unit, and that unit's factor to microvolts."""
    if (match := _NAME_AND_UNIT.fullmatch(name)) and (microvolts := microvolts_in(match[2] or match[3])):
        return match[1], microvolts
    return name, None
