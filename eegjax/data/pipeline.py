"""The steps from recorded trials to those that are cut into windows. None of them depends on a label."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Int

from eegjax.data.adaptation import align_sessions, scale_sessions, whole_sessions
from eegjax.data.body.body_features import BODY_SFREQ, with_body_features, without_brief_trials
from eegjax.data.body.choice import parse_signals
from eegjax.data.body.sensors import MOTION
from eegjax.data.channels import rereferenced
from eegjax.data.entropy import as_entropies, less_baseline, smoothed
from eegjax.data.exposure import Exposure
from eegjax.data.preprocessing import check_crop, check_frequencies, outline, preprocess
from eegjax.data.rejection import without_large_windows
from eegjax.data.scaling import scale_each_trial
from eegjax.data.trials import BODY, Trials, describe_trial
from eegjax.data.windows import Windowing, drop_short_trials
from eegjax.errors import UserError
from eegjax.progress import progress_bar

SCALINGS = ("training", "trial", "subject")
EEG_FILTERS = ("sfreq", "l_freq", "h_freq", "notch_freq")
ENTROPY = "de"  # The value of `data.features` that computes it.

_FILTERS = (*EEG_FILTERS, "start_seconds", "stop_seconds", "last_seconds")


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
    overlap_seconds: float = 0.0
    last_seconds: float | None = None
    channels: Sequence[str] = ()
    reference: Sequence[str] = ()
    reject_uv: float | None = None
    features: str = ""
    baseline: float | None = None
    smooth_seconds: float | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """Returns the pipeline of a mapping that may have other keys too."""
        return cls(**{field.name: settings[field.name] for field in dataclasses.fields(cls) if field.name in settings})

    @property
    def session_settings(self) -> list[str]:
        """The settings by which a trial's signal changes the other trials of its session."""
        chosen = {"data.align": self.align, "data.scaling='subject'": self.scaling == "subject"}
        chosen["data.baseline"] = bool(self.baseline)
        return [setting for setting, is_on in chosen.items() if is_on]

    def reads(self, sessions: Int[np.ndarray, " trial"], rows: Int[np.ndarray, " row"]) -> Exposure:
        """Returns what the steps read to prepare these rows, besides their own signals, given each row's session."""
        if not self.session_settings:
            return Exposure()
        if self.baseline:
            return Exposure(baselines=whole_sessions(sessions, rows), causes={"baselines": "data.baseline"})
        causes = {"unlabelled": " and ".join(self.session_settings)}
        return Exposure(unlabelled=whole_sessions(sessions, rows), changes_training=True, causes=causes)

    def apply(self, trials: Trials) -> Trials:
        """Returns the trials after every step."""
        if self.baseline:
            _require_stored_baselines(trials, self.baseline)
        done = self._apply_to_each(trials)
        if self.baseline:
            done = less_baseline(done, self._of_rest(trials, -self.baseline, 0))
        for adapt in self._adaptations:
            done = adapt(done, done)
        return done

    def check_settings(self) -> None:
        """Refuses the settings that suit no data, so that none need be opened."""
        check_frequencies(**{key: getattr(self, key) for key in EEG_FILTERS})
        check_crop(self.start_seconds, self.stop_seconds)

    def check_lengths(self, trials: Trials) -> None:
        """Refuses filters, a crop or windows that do not suit these trials of EEG, before any signal is read."""
        if trials.ch_names and not trials.features:
            trials = outline(trials, **{key: getattr(self, key) for key in _FILTERS})
            overlap = self.overlap_seconds
            drop_short_trials(
                trials, Windowing.from_seconds(self.window_seconds, overlap_seconds=overlap, sfreq=trials.sfreq)
            )

    def check(self, trials: Trials) -> None:
        """Refuses the steps that these trials cannot take, or that would undo each other."""
        is_eeg, computes = bool(trials.ch_names) and not trials.features, self.features == ENTROPY
        of_eeg = {"reference": self.reference, "reject_uv": self.reject_uv, "features='de'": computes}
        if not is_eeg and (given := [key for key, value in of_eeg.items() if value]):
            raise UserError(f"data.{given[0]} needs recordings of EEG, and these data have none. Unset it.")
        if self.smooth_seconds and not computes:
            raise UserError("data.smooth_seconds smooths the features that data.features='de' computes. Unset it.")
        if self.baseline and not computes:
            raise UserError(
                "data.baseline subtracts features, since a subtracted waveform would stamp its windows with a pattern. "
                "Set data.features='de' for recordings of EEG, or unset it."
            )
        if self.baseline and self.scaling != "training":
            raise UserError(f"data.scaling={self.scaling!r} would undo what data.baseline subtracts. Unset one.")
        if self.baseline and self.start_seconds < 0:
            raise UserError("data.start_seconds reaches into the time that data.baseline takes. Give 0 or more.")

    def apply_to_recording(self, recording: Trials, calibration: Trials | None) -> tuple[Trials, Trials | None]:
        """Returns a new recording after every step but the crop, and its calibration after every step.

        Args:
            calibration: Recordings of the same session, from which alone the session's statistics are taken.
                They are cropped, as a session's trials were in training, unless they are its baseline.
        """
        recording = self._cropping(0, None)._apply_to_each(recording)
        if calibration is not None and self.baseline:
            return less_baseline(recording, self._of_rest(calibration, 0, None)), None
        if calibration is not None:
            # A recording has no event that it could start before.
            calibration = dataclasses.replace(self, start_seconds=max(self.start_seconds, 0))._apply_to_each(
                calibration
            )
            for adapt in self._adaptations:
                # Alignment is fitted to scaled signals, so the calibration goes through each step too.
                recording, calibration = adapt(recording, calibration), adapt(calibration, calibration)
        return recording, calibration

    def _cropping(self, start: float, stop: float | None) -> Self:
        return dataclasses.replace(self, start_seconds=start, stop_seconds=stop, last_seconds=None)

    def _of_rest(self, trials: Trials, start: float, stop: float | None) -> Trials:
        """Returns the entropies of this part of each trial's EEG, which has no label and is judged second by second."""
        table = trials.table.drop(columns=BODY, errors="ignore").assign(label=0)
        steps = dataclasses.replace(
            self._cropping(start, stop), smooth_seconds=None, window_seconds=1, overlap_seconds=0
        )
        return steps._apply_to_each(dataclasses.replace(trials, table=table, class_names=()))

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
        recorded = trials.eeg
        if self.reference:
            trials = rereferenced(trials, self.reference, keep=self.channels)
        if not trials.features:
            with progress_bar("Preprocessing") as progress:
                trials = preprocess(trials, **filters, progress=progress)
        elif given := [key for key, value in filters.items() if value]:
            raise UserError(
                "This dataset holds features, which cannot be filtered, cropped or resampled. "
                f"Start from the config 'smile', 'table_loso' or 'seed_dgcnn', which leave out data.{given[0]}."
            )
        if BODY in trials.table:
            moves = MOTION in parse_signals(self.signals)
            with progress_bar("Measuring the body's signals") as progress:
                trials = with_body_features(
                    trials, window_seconds=self.window_seconds, motion_is_input=moves, progress=progress
                )
        if self.reject_uv:
            windowing = Windowing.from_seconds(
                self.window_seconds, overlap_seconds=self.overlap_seconds, sfreq=trials.sfreq
            )
            trials = without_large_windows(trials, windowing, self.reject_uv)
        if self.features == ENTROPY:
            with progress_bar("Computing differential entropy") as progress:
                trials = as_entropies(trials, progress=progress)
            trials = smoothed(trials, self.smooth_seconds) if self.smooth_seconds else trials
        if self.reference or self.reject_uv or self.features == ENTROPY or self.align:
            trials = dataclasses.replace(trials, recorded=recorded)
        if self.scaling == "trial" and trials.table["num_samples"].max() == 1:
            raise UserError("Each trial is one row, so data.scaling='trial' would leave nothing of it. Unset it.")
        return scale_each_trial(trials) if self.scaling == "trial" else trials


def _require_stored_baselines(trials: Trials, seconds: float) -> None:
    table = trials.table
    if (stored := (table["start"] + 0.5) / table["sfreq"]).min() < seconds:
        raise UserError(
            f"data.baseline is {seconds:g} s, but only {int(stored.min())} s are stored before "
            f"{describe_trial(table.iloc[stored.argmin()])}. Lower it, or unset it."
        )
