"""A trained model, with everything that it needs to meet new data."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import mne
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from datasets_tfds.bands import DE_LDS, band_of
from eegjax.config import as_tuple
from eegjax.console import show_notes
from eegjax.data.body.sensors import kind_of_feature
from eegjax.data.channels import pick_channels
from eegjax.data.health import health_notes
from eegjax.data.pipeline import Pipeline
from eegjax.data.seen import Seen
from eegjax.data.trials import TABLE, Trials, trials_from_arrays
from eegjax.data.windows import Windowing, left_out_notes, read_windows, window_times
from eegjax.errors import UserError, require_choice, require_known_format
from eegjax.evaluation.verdict import ROW_MARKS, row_marks
from eegjax.files import writing
from eegjax.methods.method import Study
from eegjax.models.calling import class_of, takes_mask
from eegjax.models.nnx_module import NnxModule
from eegjax.models.registry import is_shipped
from eegjax.readers import open_recording
from eegjax.readers.feature_tables.feature_table import open_rows
from eegjax.readers.in_memory import as_labels, as_windows, is_recording, typical_amplitude, typical_offset
from eegjax.readers.plain.plain_files import PLAIN_SUFFIXES
from eegjax.target import Target, target_for
from eegjax.trained.description import for_storage, is_in_microvolts, reading_settings
from eegjax.trained.predictor import Predictor, Shared
from eegjax.trained.storage import FORMAT_VERSION, write_archive

Source: TypeAlias = str | Path | mne.io.BaseRaw | np.ndarray  # A whole recording.
Sources: TypeAlias = Source | Iterable[Source]

_PLATFORMS = ("cpu", "cuda", "rocm", "tpu")
_OTHER_UNIT = 100  # The nearest unit is a factor of 1000 away, and people differ by less than 10.
_OTHER_OFFSET = 5  # A factor, of the offset plus the amplitude.
_OTHER_FORMATS = (
    ".onnx",
    ".pt",
    ".pth",
    ".ts",
    ".tflite",
    ".pb",
    ".h5",
    ".keras",
    ".safetensors",
    ".mlmodel",
    ".pkl",
    ".npz",
)


class TrainedModel:
    """One network, or an average of several, with its classes, channels and preprocessing.

    Get one from `load_model`, `fit_final` or `train_cohort`. Its methods take windows that are already preprocessed: an
    array of `(window, channel, time)` in the order of `ch_names`, or `mne.Epochs`, whose channels are matched by name.
    They also take a whole recording, which gets the saved preprocessing and is cut into windows: an `mne.Raw`, or an
    array of `(channel, time)` with its `sfreq`. `read_windows` gives those windows, also of a file.

    Examples:
        >>> config = eegjax.load_config("quickstart")
        >>> config.model.name, config.protocol.name = "lda", "loso"
        >>> model = eegjax.fit_final(config, "runs/example")
        >>> recording = np.random.default_rng(0).normal(0, 20, (62, 10 * 200))
        >>> model.predict_proba(recording, sfreq=200).shape  # Ten seconds are five windows.
        (5, 3)
    """

    __module__ = "eegjax"  # Pickles then name the public class, wherever its code may move.

    def __init__(self, description: dict[str, Any], entries: Iterable[dict[str, Any]]) -> None:
        """Each entry has a network's `model`, `options`, `learned` and `weight`, and may have the `network` itself."""
        self._description = for_storage(description)
        sizes: dict[str, Any] = {
            "ch_names": self.ch_names,
            "num_classes": self._target.num_outputs,
            "sfreq": self.sfreq,
        }
        self._predictors = [Predictor.of(entry, **sizes) for entry in entries]

    def __getstate__(self) -> dict[str, Any]:
        """Returns what a saved model holds. Only a network of the user's own is kept as an object."""

        def kept(module: Any) -> Any:
            return module.network if isinstance(module, NnxModule) else None if is_shipped(type(module)) else module

        entries = [part.entry() | {"network": kept(part.module)} for part in self._predictors]
        return {"format_version": FORMAT_VERSION, "description": self._description, "entries": entries}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" in state:  # The first release pickled its attributes.
            entries = [vars(part) | {"model": part.name, "learned": part.fitted} for part in state["_parts"]]
            state = {"format_version": 1, "description": state["_description"], "entries": entries}
        require_known_format("This pickle", state["format_version"], FORMAT_VERSION)
        TrainedModel.__init__(self, state["description"], state["entries"])

    @property
    def class_names(self) -> list[str]:
        """In the order of the probabilities. A model of a number has none."""
        return list(self._description["class_names"])

    @property
    def ch_names(self) -> list[str]:
        """In the order in which an array must hold them."""
        return list(self._description["ch_names"])

    @property
    def sfreq(self) -> float:
        """The rate of its windows, in Hz."""
        return self._description["sfreq"]

    @property
    def variables(self) -> Any:
        """The module's variables, such as `params`; for an average of several models, a list with those of each.

        A network's input is `(window - mean) / std`, with each channel's values in the collection `scaling`. The
        `apply` of our models then whitens it, if there is a collection `whitening`. For a number, its output is in
        SDs from the mean, and `scaling` has those two as `target_scale`.
        """
        each = [part.variables() for part in self._predictors]
        return each if len(each) > 1 else each[0]

    def __repr__(self) -> str:
        names = " + ".join(dict.fromkeys(part.model.name for part in self._predictors))
        shape = f"{len(self.ch_names)} channels x {self._windowing.length} samples at {self.sfreq:g} Hz"
        marks = "".join(f", {word.upper()}" for word in ("simulated", *ROW_MARKS) if self._description.get(word))
        target = self._target.described(self.class_names)
        return f"<TrainedModel: {names} ({len(self._predictors)} fitted), {shape}, {target}{marks}>"

    def predict_proba(self, windows: Any, *, sfreq: float | None = None) -> Float[np.ndarray, "window class"]:
        """Returns each window's class probabilities."""
        if not self.class_names:
            raise UserError("This model predicts a number, so it has no probabilities. Use predict.")
        self._require_calibrated()
        return self._answers(self._checked(windows, sfreq))

    def predict(self, windows: Any, *, sfreq: float | None = None) -> np.ndarray:
        """Returns each window's class name, or its number in the units of the training labels."""
        self._require_calibrated()
        answers = self._answers(self._checked(windows, sfreq))
        return np.array(self.class_names)[answers.argmax(1)] if self.class_names else answers[:, 0]

    def embed(self, windows: Any, *, sfreq: float | None = None) -> Float[np.ndarray, "window feature"]:
        """Returns what enters the last layer, or the module's output "embedding". Several models' are side by side."""
        self._require_calibrated()
        x = self._checked(windows, sfreq)
        shared: Shared = {}
        return np.concatenate([part.embeddings(x, shared) for part in self._predictors], axis=1, dtype=np.float32)

    def calibrate(self, windows: Any) -> "TrainedModel":
        """Returns a copy for one new session, if the model was trained with `model.adapt`.

        Args:
            windows: Unlabelled windows of that session, which cover the classes about as a training session did.
        """
        if not self._adapts:
            raise UserError("This model was trained without model.adapt, so it has nothing to calibrate. Use it as is.")
        x = self._checked(windows)
        shared: Shared = {}
        adapted = (part.calibrated(x, shared).entry() for part in self._predictors)
        return TrainedModel(self._description | {"calibrated": True}, adapted)

    def read_windows(
        self, path: Source, *, sfreq: float | None = None, unit: str | None = None, calibration: Sources | None = None
    ) -> Float[np.ndarray, "window channel time"]:
        """Returns a whole recording's windows, after the saved preprocessing except for its crop.

        Flat channels, or amplitudes that suggest another unit, get a warning on standard error.

        Args:
            sfreq: The rate of a table or array that states none.
            unit: V, mV, uV or nV, for a table or array that states none. By default the one that was trained on.
            calibration: For a model trained with `data.align` or `data.scaling="subject"`: one or several recordings of
                the same session, which together cover the classes as a training session did. They get the run's crop,
                and the session's statistics come from them alone. With `data.baseline`, recordings of its rest instead.
        """
        if calibration is not None and self._adapts and not self._pipeline.session_settings:
            raise UserError(
                "model.adapt changes the model, not the windows. Give those of the calibration to calibrate."
            )
        return self._read(path, sfreq=sfreq, unit=unit, calibration=calibration)[0]

    def predict_file(
        self, path: Source, *, sfreq: float | None = None, unit: str | None = None, calibration: Sources | None = None
    ) -> pd.DataFrame:
        """Returns a row for each window of a recording: its number, onset in seconds, and prediction.

        The arguments are those of `read_windows`. A model trained with `model.adapt` takes `calibration` too.
        """
        windows, times, reference = self._read(path, sfreq=sfreq, unit=unit, calibration=calibration)
        model = self if reference is None else self.calibrate(reference)
        model._require_calibrated()
        table = self._target.table(model._answers(self._checked(windows)))
        if self.class_names:
            table.insert(1, "class", np.array(self.class_names)[table["prediction"]])
        places = pd.DataFrame({"window": times // self._windowing.stride + 1, "onset": times / self.sfreq})
        return places.join(table).assign(**row_marks(self._description))

    def fine_tune(
        self,
        windows: Any,
        classes: Sequence[Any],
        *,
        epochs: int = 20,
        learning_rate: float = 3e-4,
        batch_size: int = 32,
        seed: int = 0,
    ) -> "TrainedModel":
        """Returns a copy that has trained further on these windows and their class names or numbers, as a new person's.

        Nothing is held out. A convex model is solved again, shrunk towards its old weights, and takes no settings.
        """
        self._require_calibrated()
        x, names = self._checked(windows), [str(name) for name in classes]
        if len(names) != len(x) or min(epochs, batch_size) < 1 or not learning_rate >= 0:
            raise UserError(
                f"Give one class for each of the {len(x)} windows, and positive epochs, batch_size and learning_rate."
            )
        if self.class_names:
            for name in set(names):
                require_choice("class", name, self.class_names)
            labels = np.array([self.class_names.index(name) for name in names])
        else:
            labels = as_labels(classes, len(x), "regression")[1]
        trials = trials_from_arrays(x, labels, sfreq=self.sfreq, ch_names=self.ch_names, class_names=self.class_names)
        trials = dataclasses.replace(trials, features=self._description["features"], waves=tuple(self._eeg))
        study = Study.of(trials, Windowing(x.shape[2], x.shape[2]))
        settings = {"epochs": epochs, "batch_size": batch_size, "learning_rate": learning_rate}
        tuned = (part.fine_tuned(study, seed=seed, **settings).entry() for part in self._predictors)
        seen = Seen.from_stored(self._description["seen"]) | Seen(complete=False)  # Windows have no ids.
        return TrainedModel(self._description | {"seen": seen.to_stored()}, tuned)

    def save(self, path: str | Path) -> None:
        """Writes an `.npz` file that `load_model` reads."""
        write_archive(Path(path).expanduser(), self._description, [part.entry() for part in self._predictors])

    def export(self, path: str | Path, *, platforms: Sequence[str] = ("cpu",)) -> None:
        """Writes the function from any number of float32 windows to probabilities or numbers, for `jax.export`."""
        if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
            raise UserError(
                f"export writes JAX's own format, which nothing that reads {suffix} files can open. Name the file "
                f"{Path(path).stem}.jax, or use save."
            )
        self._require_calibrated()
        for platform in (platforms := as_tuple(platforms)):
            require_choice("platform", platform, _PLATFORMS)

        def answer(window: Array) -> Array:
            each = (self._target.answers(part.portable_logits(window[None])[0], jax.numpy) for part in self._predictors)
            weighted = [part.weight * output for part, output in zip(self._predictors, each, strict=True)]
            mean = jax.numpy.stack(weighted).sum(0)
            return mean if self.class_names else mean[0]

        shape = (*jax.export.symbolic_shape("windows"), len(self.ch_names), self._windowing.length)
        with jax.default_matmul_precision("float32"):
            exported = jax.export.export(jax.jit(jax.vmap(answer)), platforms=platforms)(
                jax.ShapeDtypeStruct(shape, np.float32)
            )
        with writing(Path(path).expanduser()) as temporary:
            temporary.write_bytes(exported.serialize())

    def _answers(self, x: Float[np.ndarray, "window channel time"]) -> Float[np.ndarray, "window output"]:
        shared: Shared = {}
        each = (self._target.answers(part.logits(x, shared).astype(float)) for part in self._predictors)
        return np.sum([part.weight * answers for part, answers in zip(self._predictors, each, strict=True)], axis=0)

    @property
    def _target(self) -> Target:
        return target_for(len(self.class_names))

    @property
    def _windowing(self) -> Windowing:
        return Windowing(**self._description["windowing"])

    @property
    def _adapts(self) -> bool:
        return any(part.adapts for part in self._predictors)

    @property
    def _reading(self) -> dict[str, Any]:
        data = reading_settings(self._description)
        if data is None or data["dataset"] == "smile" or data["variant"] == DE_LDS:
            raise UserError("This model was not trained from recordings, so it cannot read one. Give it windows.")
        return data

    @property
    def _usual_offset(self) -> float | None:
        """Earlier releases stored none, but a high-pass filter leaves none."""
        is_filtered = (reading_settings(self._description) or {}).get("l_freq")
        return 0 if self._description["offset"] is None and is_filtered else self._description["offset"]

    @property
    def _pipeline(self) -> Pipeline:
        pipeline = Pipeline.of(self._reading)
        return dataclasses.replace(pipeline, sfreq=self.sfreq) if self._eeg else pipeline

    @property
    def _eeg(self) -> list[str]:
        """The channels that are no features."""
        return list(self._description.get("waves", ())) if self._description["features"] else self.ch_names

    def _require_calibrated(self) -> None:
        if self._adapts and not self._description["calibrated"]:
            raise UserError(
                "This model was trained with model.adapt, so it needs unlabelled signal of the new session that covers "
                "all classes. Give recordings with --calibration FILE..., or in Python calibration= to predict_file, "
                "or windows to calibrate."
            )

    def _read(
        self, path: Source, *, sfreq: float | None, unit: str | None, calibration: Sources | None
    ) -> tuple[Float[np.ndarray, "window channel time"], np.ndarray, np.ndarray | None]:
        """Returns a file's windows and their times, and the calibration's windows if the model adapts to them."""
        data, pipeline = self._reading, self._pipeline
        files = _calibration_files(calibration, pipeline, adapts=self._adapts)
        recording, *others = self._open([path, *files], data, sfreq=sfreq, unit=unit)
        needed, path = self._windowing.length / self.sfreq, _names([path])[0]
        session = _as_session(others, Pipeline() if pipeline.baseline else pipeline, needed) if others else None
        trials, session = pipeline.apply_to_recording(recording, session)
        if self._description["features"] or pipeline.reject_uv:
            show_notes([note for note in trials.notes[len(recording.notes) :] if note.kind in ("missing", "skipped")])
        trials, session = pick_channels(trials, self.ch_names), session and pick_channels(session, self.ch_names)
        if (seconds := _seconds(trials)) < needed:
            raise UserError(f"{path} lasts {seconds:g} s, and the model needs {needed:g} s. Give a longer recording.")
        if not len(windows := self._windowing.cut(trials, np.arange(1))):
            raise UserError(f"{path} has no {needed:g} s without a gap or a BAD_ stretch. Give another recording.")
        show_notes(left_out_notes(trials, self._windowing))
        reference = None
        if session is not None and self._adapts:
            if not len(of_session := self._windowing.cut(session, np.arange(len(session)))):
                raise UserError(f"No calibration recording holds a window of {needed:g} s. Give longer ones.")
            reference = read_windows(session, of_session, self._windowing.length)
        return read_windows(trials, windows, self._windowing.length), window_times(trials, windows), reference

    def _open(
        self, paths: Sequence[Source], data: dict[str, Any], *, sfreq: float | None, unit: str | None
    ) -> list[Trials]:
        """Returns each file as one trial with the model's channels, and warns of its faults."""
        recordings, names = {}, _names(paths)
        if data["dataset"] == TABLE:
            if sfreq or unit:
                raise UserError("This model reads a table of features, which has no rate or unit. Leave them out.")
            return [open_rows(name, self.ch_names, encoding=data["encoding"] or None) for name in names]
        measured = [kind_of_feature(name) for name in self.ch_names if name not in self._eeg and not band_of(name)]
        plain = [name for name, path in zip(names, paths, strict=True) if _is_plain(path)]
        for name, path in dict(zip(names, paths, strict=True)).items():
            trials = open_recording(
                path,
                channels=self._description.get("recorded", self._eeg),
                signals=measured and (data["signals"] or measured),
                chosen=bool(data["channels"]),
                # Beside a table or array, which `sfreq` is meant for, other files keep the rates that they state.
                sfreq=sfreq if name in plain or not plain else None,
                unit=unit or data["unit"] or None,
                encoding=data["encoding"] or None,
                unit_is_asked=bool(unit) and not plain and len(paths) == 1,
            )
            # Messages name a trial, and must tell the files apart.
            recordings[name] = trials = dataclasses.replace(trials, table=trials.table.assign(trial=name))
            show_notes([*trials.notes, *health_notes(trials)])
        return [recordings[name] for name in names]

    def _checked(self, windows: Any, sfreq: float | None = None) -> Float[np.ndarray, "window channel time"]:
        features = self._description["features"]
        is_rows = features and self._windowing.length == 1 and not isinstance(windows, mne.io.BaseRaw)
        is_rows = is_rows and not (sfreq and "recorded" in self._description)
        if (
            not is_rows
            and is_recording(windows)
            and (sfreq or isinstance(windows, mne.io.BaseRaw) or reading_settings(self._description))
        ):
            windows = self.read_windows(windows, sfreq=sfreq)
        elif sfreq not in (None, self.sfreq):
            raise UserError(f"Windows must be at the model's {self.sfreq:g} Hz. Give the whole recording, or resample.")
        per_volt = 1e6 if is_in_microvolts(self._description) else 1
        gaps = all(part.module and takes_mask(class_of(part.module)) for part in self._predictors)
        x = as_windows(
            windows, ch_names=self.ch_names, sfreq=self.sfreq, per_volt=per_volt, allow_gaps=gaps, features=features
        ).data
        if x.shape[1:] != (shape := (len(self.ch_names), self._windowing.length)):
            raise UserError(f"This model takes windows of (channel, time) = {shape}, not {x.shape[1:]}.")
        usual, found = self._description.get("amplitude"), typical_amplitude(x)
        if usual and found > 0 and max(found / usual, usual / found) > _OTHER_UNIT:
            warnings.warn(
                f"These windows vary by about {found:.2g}, and the training windows by {usual:.2g}. "
                "Give them in the same unit, or the predictions mean nothing.",
                stacklevel=3,
            )
        elif usual and (offset := self._usual_offset) is not None:
            sizes = (moved := typical_offset(x)) + max(usual, found), offset + max(usual, found)
            if max(sizes) > _OTHER_OFFSET * min(sizes):
                warnings.warn(
                    f"These windows have an offset of about {moved:.2g}, and the training windows of {offset:.2g}. "
                    "Filter them in the same way, or give the whole recording.",
                    stacklevel=3,
                )
        return x


def _names(sources: Sequence[Source]) -> list[str]:
    ids = [id(source) for source in sources]
    return [f"recording {ids.index(id(source)) + 1}" if is_recording(source) else str(source) for source in sources]


def _is_plain(source: Any) -> bool:
    """Returns whether it may state neither its rate nor its unit."""
    if is_recording(source):
        return not isinstance(source, mne.io.BaseRaw)
    if not isinstance(source, str | os.PathLike):
        raise UserError("Give a recording as a path, an mne.Raw, or an array of (channel, time).")
    return Path(source).suffix.lower() in PLAIN_SUFFIXES


def _calibration_files(calibration: Any, pipeline: Pipeline, *, adapts: bool) -> list[Any]:
    """Returns the files as a list, unless the pipeline needs some and has none, or nothing would read them."""
    if isinstance(calibration, str | os.PathLike) or is_recording(calibration):
        calibration = [calibration]
    files = list(calibration) if isinstance(calibration, Iterable) else [] if calibration is None else [calibration]
    if not all(isinstance(file, str | os.PathLike) or is_recording(file) for file in files):
        raise UserError("calibration takes the path of a recording, or a list of paths. Each may be an mne.Raw too.")
    if pipeline.baseline and adapts:
        raise UserError("With both data.baseline and model.adapt, a model cannot read recordings. Give it windows.")
    if pipeline.baseline and not files:
        raise UserError(
            "This model was trained with data.baseline, so it needs recordings of the same session at rest. "
            "Give them with --calibration FILE..., or calibration= in Python."
        )
    if pipeline.session_settings and not files:
        raise UserError(
            f"This model was trained with {' and '.join(pipeline.session_settings)}, so it needs "
            "the statistics of a whole session. Those of one file would remove what tells its class from the others. "
            "Give recordings of the same session that cover all classes, with --calibration FILE..., or calibration= "
            "in Python."
        )
    if files and not (pipeline.session_settings or adapts):
        raise UserError(
            "This model was trained without model.adapt, data.align, data.baseline and data.scaling='subject', so it "
            "would ignore calibration recordings. Leave them out."
        )
    return files


def _as_session(recordings: Sequence[Trials], pipeline: Pipeline, window_seconds: float) -> Trials:
    """Returns calibration recordings as the trials of one session, if the run's crop leaves enough of them."""
    kept = [
        min(_seconds(recording), pipeline.stop_seconds or np.inf) - pipeline.start_seconds for recording in recordings
    ]
    for recording, seconds in zip(recordings, kept, strict=True):
        if seconds <= 0:
            raise UserError(
                f"{recording.table['trial'].item()} lasts {_seconds(recording):g} s, and the run's crop drops the "
                f"first {pipeline.start_seconds:g} s of a calibration recording. Give a longer one, or leave it out."
            )
    if sum(kept) < window_seconds:
        raise UserError(
            f"The calibration recordings last {sum(kept):g} s after the run's crop, less than one window of "
            f"{window_seconds:g} s. Give more or longer ones."
        )
    table = pd.concat([recording.table for recording in recordings], ignore_index=True)
    return dataclasses.replace(recordings[0], table=table, readers=[recording.readers[0] for recording in recordings])


def _seconds(recording: Trials) -> float:
    return recording.table["num_samples"].item() / recording.sfreq
