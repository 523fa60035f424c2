"""The steps from recorded trials to those that are cut into windows. None of them reads a label."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Int

from eegjax.data.adaptation import align_sessions, scale_sessions, whole_sessions
from eegjax.data.body.body_features import BODY_SFREQ, with_body_features, without_brief_trials
from eegjax.data.body.choice import parse_signals
from eegjax.data.body.sensors import MOTION
from eegjax.data.exposure import Exposure
from eegjax.data.preprocessing import preprocess
from eegjax.data.scaling import scale_each_trial
from eegjax.data.trials import BODY, Trials
from eegjax.errors import UserError
from eegjax.progress import progress_bar

SCALINGS = ("training", "trial", "subject")
EEG_FILTERS = ("sfreq", "l_freq", "h_freq", "notch_freq")

_FILTERS = (*EEG_FILTERS, "start_seconds", "stop_seconds")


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
    signals: Sequence[str] = ()
    window_seconds: float = 0.0

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """Returns the pipeline of a mapping that may have other keys too."""
        return cls(**{field.name: settings[field.name] for field in dataclasses.fields(cls) if field.name in settings})

    @property
    def session_settings(self) -> list[str]:
        """The settings by which a trial's signal changes the other trials of its session."""
        chosen = {"data.align": self.align, "data.scaling='subject'": self.scaling == "subject"}
        return [setting for setting, is_on in chosen.items() if is_on]

    def reads(self, sessions: Int[np.ndarray, " trial"], rows: Int[np.ndarray, " row"]) -> Exposure:
        """Returns what the steps read to prepare these rows, besides their own signals, given each row's session."""
        if not self.session_settings:
            return Exposure()
        causes = {"unlabelled": " and ".join(self.session_settings)}
        return Exposure(unlabelled=whole_sessions(sessions, rows), changes_training=True, causes=causes)

    def apply(self, trials: Trials) -> Trials:
        """Returns the trials after every step."""
        trials = self._apply_to_each(trials)
        for adapt in self._adaptations:
            trials = adapt(trials, trials)
        return trials

    def apply_to_recording(self, recording: Trials, calibration: Trials | None) -> tuple[Trials, Trials | None]:
        """Returns a new recording after every step but the crop, and its calibration after every step.

        Args:
            calibration: Recordings of the same session, from which alone the session's statistics are taken.
                They are cropped, as a session's trials were in training.
        """
        recording = dataclasses.replace(self, start_seconds=0, stop_seconds=None)._apply_to_each(recording)
        if calibration is not None:
            # A recording has no event that it could start before.
            calibration = dataclasses.replace(self, start_seconds=max(self.start_seconds, 0))._apply_to_each(
                calibration
            )
            for adapt in self._adaptations:
                # Alignment is fitted to scaled signals, so the calibration goes through each step too.
                recording, calibration = adapt(recording, calibration), adapt(calibration, calibration)
        return recording, calibration

    @property
    def _adaptations(self) -> list[Callable[[Trials, Trials], Trials]]:
        steps = [(scale_sessions, self.scaling == "subject"), (align_sessions, self.align)]
        return [step for step, chosen in steps if chosen]

    def _apply_to_each(self, trials: Trials) -> Trials:
        """Returns the trials after the steps that read one trial at a time."""
        filters = {key: getattr(self, key) for key in _FILTERS}
        if not trials.ch_names:
            filters |= dict.fromkeys(EEG_FILTERS) | {"sfreq": BODY_SFREQ}
            trials = without_brief_trials(trials, self.start_seconds)
        if not trials.features:
            with progress_bar("Preprocessing") as progress:
                trials = preprocess(trials, **filters, progress=progress)
        elif given := [key for key, value in filters.items() if value]:
            raise UserError(
                "This dataset holds features, which cannot be filtered, cropped or resampled. "
                f"Start from the config 'smile' or 'table_loso', which leave out data.{given[0]}."
            )
        if BODY in trials.table:
            moves = MOTION in parse_signals(self.signals)
            with progress_bar("Measuring the body's signals") as progress:
                trials = with_body_features(
                    trials, window_seconds=self.window_seconds, motion_is_input=moves, progress=progress
                )
        if self.scaling == "trial" and trials.table["num_samples"].max() == 1:
            raise UserError("Each trial is one row, so data.scaling='trial' would leave nothing of it. Unset it.")
        return scale_each_trial(trials) if self.scaling == "trial" else trials
