"""The steps from recorded trials to those that are cut into windows. None of them reads a label."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from eegjax.data.adaptation import align_sessions, scale_sessions
from eegjax.data.preprocessing import preprocess
from eegjax.data.scaling import scale_each_trial
from eegjax.data.trials import Trials
from eegjax.errors import UserError
from eegjax.progress import progress_bar

SCALINGS = ("training", "trial", "subject")

_FILTERS = ("sfreq", "l_freq", "h_freq", "notch_freq", "start_seconds", "stop_seconds")


@dataclasses.dataclass(frozen=True)
class Pipeline:
    """The settings of the config's `data` that change samples."""

    sfreq: float | None = None
    l_freq: float | None = None
    h_freq: float | None = None
    notch_freq: float | None = None
    start_seconds: float = 0.0
    stop_seconds: float | None = None
    scaling: str = "training"
    align: bool = False

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """Returns the pipeline of a mapping that may have other keys too."""
        return cls(**{field.name: settings[field.name] for field in dataclasses.fields(cls) if field.name in settings})

    @property
    def transductive(self) -> bool:
        """Whether a test trial's signal changes other trials."""
        return self.align or self.scaling == "subject"

    def apply(self, trials: Trials) -> Trials:
        """Returns the trials after every step."""
        if self.transductive and (trials.table["subject"] == "").any():
            raise UserError(
                "data.align and data.scaling='subject' need subject ids, which some trials lack. Unset them."
            )
        filters = {key: getattr(self, key) for key in _FILTERS}
        if not trials.features:
            with progress_bar("Preprocessing") as progress:
                trials = preprocess(trials, **filters, progress=progress)
        elif given := [key for key, value in filters.items() if value]:
            raise UserError(
                "This corpus holds features, which cannot be filtered, cropped or resampled. "
                f"Start from the config 'smile', which leaves out data.{given[0]}."
            )
        if self.scaling != "training":
            trials = scale_each_trial(trials) if self.scaling == "trial" else scale_sessions(trials)
        return align_sessions(trials) if self.align else trials
