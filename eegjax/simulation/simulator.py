"""Writes a simulated corpus, to a folder of the user's or to the cache."""

import dataclasses
import importlib
import shutil
from pathlib import Path
from types import ModuleType

import filelock

from datasets_tfds import BUILDERS
from eegjax.data.cache import cache_root, digest
from eegjax.errors import UserError, require_choice
from eegjax.simulation.folders import replacing_simulation
from eegjax.simulation.settings import (
    MAX_EFFECT,
    MAX_TRIAL_SECONDS,
    MIN_TRIAL_SECONDS,
    SimulationSettings,
    real_number,
    whole_number,
)

# Each has a module NAME_files here, with `MAX_SUBJECTS`, `MAX_SESSIONS` and `write`. A corpus need not have one.
SIMULATORS = tuple(
    name for name in (*BUILDERS, "headset", "wristband") if Path(__file__).with_name(f"{name}_files.py").exists()
)

# Raise this when the same settings would give other files, so that cached simulations are written anew.
VERSION = 3


def simulate(
    name: str,
    folder: str | Path,
    *,
    subjects: int,
    sessions: int | None = None,
    trial_seconds: float | None = None,
    effect: float = 1.0,
    seed: int = 0,
) -> Path:
    """Returns `folder`, after writing a simulated corpus into it in the real corpus's format.

    Args:
        folder: New, empty, or holding only an earlier simulation, which is replaced.
        sessions: Sessions per person; None for as many as the real corpus has.
        trial_seconds: The length of every trial; None for the real lengths.
        effect: Scales the rhythm and the arousal that tell the classes apart. At 0 nothing depends on the label.
    """
    settings = _checked_settings(name, subjects, sessions, trial_seconds, effect, seed)
    folder = Path(folder).expanduser()
    try:
        _write(name, folder, settings)
    except OSError as error:
        raise UserError(
            f"Cannot simulate into {folder}: {error}. Choose a writable folder with enough space."
        ) from error
    return folder


def cached_simulation(
    name: str,
    *,
    subjects: int,
    sessions: int | None = None,
    trial_seconds: float | None = None,
    effect: float = 1.0,
    seed: int = 0,
    body: bool = False,
    features: bool = False,
) -> Path:
    """Returns the cache's folder for this simulation, writing it on first use. Settings are those of `simulate`.

    Args:
        body: Whether the body is simulated too. A stored run knows its files by their digest, so they stay as they were
            for a run on EEG alone.
        features: Whether the corpus's feature files are written too.
    """
    settings = _checked_settings(name, subjects, sessions, trial_seconds, effect, seed)
    settings = dataclasses.replace(settings, body=body, features=features)
    folder = cache_root() / "simulations" / f"{name}-{digest(VERSION, _described(settings))}"
    if folder.exists():
        return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                draft = folder.with_suffix(".incomplete")
                shutil.rmtree(draft, ignore_errors=True)
                _write(name, draft, settings)
                draft.rename(folder)
    except OSError as error:
        raise UserError(
            f"Cannot simulate into {folder}: {error}. Set TFDS_DATA_DIR to a writable folder with enough space."
        ) from error
    return folder


def _write(name: str, folder: Path, settings: SimulationSettings) -> None:
    with replacing_simulation(folder, about={"corpus": name, "settings": _described(settings)}) as staging:
        _simulator(name).write(staging, settings)


def _described(settings: SimulationSettings) -> dict[str, object]:
    return {
        key: value for key, value in dataclasses.asdict(settings).items() if key not in ("body", "features") or value
    }


def _simulator(name: str) -> ModuleType:
    require_choice("corpus to simulate", name, SIMULATORS)
    return importlib.import_module(f"eegjax.simulation.{name}_files")


def _checked_settings(
    name: str, subjects: int, sessions: int | None, trial_seconds: float | None, effect: float, seed: int
) -> SimulationSettings:
    simulator = _simulator(name)
    if trial_seconds is not None:
        trial_seconds = real_number("trial_seconds", trial_seconds, MIN_TRIAL_SECONDS, MAX_TRIAL_SECONDS)
    if sessions is None:
        sessions = simulator.MAX_SESSIONS
    return SimulationSettings(
        subjects=whole_number("subjects", subjects, 1, simulator.MAX_SUBJECTS),
        sessions=whole_number("sessions", sessions, 1, simulator.MAX_SESSIONS),
        trial_seconds=trial_seconds,
        effect=real_number("effect", effect, 0, MAX_EFFECT),
        seed=whole_number("seed", seed, 0),
    )
