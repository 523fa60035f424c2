"""Windows in memory: from a config or from the user's arrays, and back to the trials that a run takes."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float
from ml_collections import ConfigDict

from eegjax.config import default_config, own_data_config, resolve
from eegjax.console import show_notes
from eegjax.data.exposure import Exposure
from eegjax.data.health import examined
from eegjax.data.pipeline import Pipeline
from eegjax.data.properties import OF_FILES, with_padding_share, with_window_properties
from eegjax.data.targets import RATINGS
from eegjax.data.trials import ARRAYS, ID_COLUMNS, RAW, UNLABELLED, Note, Trials, describe_trial, trials_from_arrays
from eegjax.data.windows import Windowing, read_windows
from eegjax.errors import UserError, explaining, require_choice
from eegjax.evaluation.verdict import confound_text
from eegjax.experiment.candidates import method_of
from eegjax.experiment.loading import (
    applied_threshold,
    open_labelled,
    preprocess_and_cut,
    refuse_ignored,
    with_source_keys,
)
from eegjax.experiment.plan import folds_of
from eegjax.files import as_json
from eegjax.readers.in_memory import as_labels, as_windows, is_table
from eegjax.readers.listing.column_names import overlooked_ids
from eegjax.splits import Design, design_under
from eegjax.splits.audit import Audit
from eegjax.splits.design import Rows
from eegjax.splits.given import Indices
from eegjax.target import Classes, Labels, Numbers, Target, is_labelled

_TRIAL_COLUMNS = [*ID_COLUMNS, "stimulus", "split", "subset"]
_OF_ORIGIN = ["recording", "onset", "timeline", "time", *OF_FILES]
_COMPARED_AT_ONCE = 1024
_NO_TRIALS = Note(
    "warning",
    "The metadata have no column 'trial', so each window counts as a trial. If windows were cut from longer trials, "
    "name those, or a split between them cannot be caught.",
)


class _NotGiven(int):
    """The default of an argument, told apart from the same number when it is passed."""


_FIVE = _NotGiven(5)


class _Origin(NamedTuple):
    """The config and trial table behind some windows, and from `load_data` the trials that they were cut from."""

    config: dict[str, Any]
    table: pd.DataFrame
    trials: Trials | None = None
    windowing: Windowing | None = None
    notes: tuple[Note, ...] = ()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WindowedData:
    """A corpus as preprocessed windows, from `load_data` or `from_arrays`.

    Attributes:
        X: Float32 microvolts, or features with NaN for a missing value. A table's row is a window of length 1.
        y: Indices into `class_names`; -1 where a test label is hidden. In regression there are no classes, and it
            holds the numbers, with NaN for a hidden one.
        metadata: For each window: `dataset`, `subject`, `session`, `trial`, `window`, `stimulus`, `split`, `subset`
            and `label`; and the raw ratings, such as `valence`, or the columns of numbers in your own tables.
        class_names: The classes, in the order of their indices.
        ch_names: The channels or features, in the order of `X`.
        sfreq: The rate of `X`, in Hz.

    Examples:
        >>> data = eegjax.load_data(eegjax.load_config("quickstart"))
        >>> train, test = data.splits("loso")[0]
        >>> set(data.metadata["subject"][train]), set(data.metadata["subject"][test])
        ({'2'}, {'1'})
    """

    __module__ = "eegjax"  # Pickles then name the public class, wherever its code may move.

    X: Float[np.ndarray, "window channel time"]
    y: Labels
    metadata: pd.DataFrame
    class_names: tuple[str, ...]
    ch_names: tuple[str, ...]
    sfreq: float

    # A field, so that `dataclasses.replace` keeps it, and with it the marks of the preprocessing.
    _origin: tuple[Any, ...] | None = dataclasses.field(default=None, kw_only=True)
    # If some channels are features, those that are EEG.
    _waves: tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the loaded trials, which are files of this machine and classes that may move."""
        if self._origin is None:
            return vars(self)
        return vars(self) | {"_origin": (self._origin[0], self._origin[1].filter([*ID_COLUMNS, *_OF_ORIGIN]))}

    def __repr__(self) -> str:
        shape = "{} windows x {} channels x {} samples".format(*self.X.shape)
        return f"<WindowedData: {shape} at {self.sfreq:g} Hz, {self._target.described(self.class_names)}>"

    @property
    def _target(self) -> Target:
        return Classes(len(self.class_names)) if self.class_names else Numbers()

    def to_epochs(self) -> mne.EpochsArray:
        """Returns the windows in volts, with the metadata. An event's code is its class's index plus 1, or else 1."""
        classes = self._target.classes(self.y)
        events = np.stack([np.arange(len(classes)) * self.X.shape[2], np.zeros_like(classes), classes + 1], axis=1)
        names = dict(enumerate(self.class_names or ["rated"])) | {UNLABELLED: "hidden"}
        codes = {names[label]: label + 1 for label in np.unique(classes).tolist()}
        is_eeg = np.isin(self.ch_names, self.ch_names if self._waves is None else self._waves)
        info = mne.create_info(list(self.ch_names), self.sfreq, np.where(is_eeg, "eeg", "misc").tolist())
        x = np.where(is_eeg[:, None], self.X * 1e-6, self.X)
        return mne.EpochsArray(x, info, events, event_id=codes, metadata=self.metadata, verbose="error")

    def splits(
        self,
        protocol: str,
        *,
        num_folds: int = _FIVE,
        identification: bool = False,
        allow_confounded: bool = False,
        train_trials: int | None = None,
    ) -> list[tuple[Indices, Indices]]:
        """Returns a protocol's training and test windows for each fold, which scikit-learn takes as `cv`.

        They are the folds of a run with the config that the data were loaded with. Validation trials count as training.

        Args:
            protocol: A value of `protocol.name`.
            num_folds: For the k-fold protocols; by default the config's.
            identification: Whether the people are the classes.
            allow_confounded: Whether to return folds that the study's design would refuse.
            train_trials: For "chronological": how many of each session's trials are trained on.
        """
        config = self._origin[0] if self._origin else default_config().to_dict() | {"seed": 0}
        trial_of, table, keys = trial_of_each(self), _trial_table(self), config["protocol"]
        design = Design.of(table, identification=identification or config["data"]["target"] == "subject")
        overrides = {
            "test_subjects": keys["test_subjects"] if protocol == keys["name"] else (),
            "num_folds": keys["num_folds"] if num_folds is _FIVE else num_folds,
            "train_trials": keys.get("train_trials") if train_trials is None else train_trials,
            "allow_confounded": allow_confounded or keys["allow_confounded"],
        }
        folds = folds_of(keys | overrides, protocol, table, design, seed=config["seed"], validation_fraction=0)
        if (pipeline := Pipeline.of(config["data"])).session_settings:
            sessions = design.groups["session"]
            exposures = [Exposure(labelled=fold.labelled) | pipeline.reads(sessions, fold.rows) for fold in folds]
            findings = Audit(table, design_under(design, protocol, folds, table)).judge(folds, exposures)
            if findings.marks()["confounded"]:
                warnings.warn(f"With these folds, {confound_text(findings.design.confound)}", stacklevel=2)

        def windows_of(rows: Indices) -> Indices:
            return np.flatnonzero(np.isin(trial_of, rows))

        return [(windows_of(fold.labelled), windows_of(fold.test)) for fold in folds]


def load_data(config: ConfigDict) -> WindowedData:
    """Returns the preprocessed windows that a config's `data` describes, all in memory.

    Examples:
        >>> config = eegjax.load_config("quickstart")
        >>> config.data.channels = ("F3", "F4")
        >>> eegjax.load_data(config)
        <WindowedData: 180 windows x 2 channels x 256 samples at 128 Hz, classes negative, neutral, positive>
    """
    config = resolve(config)
    method_of(config)  # For its checks.
    refuse_ignored(config)
    trials, windowing = preprocess_and_cut(config, with_source_keys(open_labelled(config)))
    show_notes(trials.notes)
    windows = windowing.cut(trials, np.arange(len(trials)))
    metadata = _metadata_of(trials, windowing).join(_ratings_of(trials.table).iloc[windows.rows].reset_index(drop=True))
    x, y = read_windows(trials, windows, windowing.length), metadata["label"].to_numpy(copy=True)
    origin = as_json(config.to_dict()), trials.table, trials, windowing
    waves = trials.waves if trials.features else None
    return WindowedData(x, y, metadata, trials.class_names, trials.ch_names, trials.sfreq, _origin=origin, _waves=waves)


def from_arrays(
    X: Any,
    y: Any,
    metadata: Any = None,
    *,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    task: str | None = None,
) -> WindowedData:
    """Returns your own windows as data for `evaluate` and `score`. They are not filtered.

    Args:
        X: `mne.Epochs`, or microvolts of `(window, channel, time)` with their `sfreq`; or features, as an array or a
            data frame of `(window, feature)` with NaN for a missing value.
        y: Each window's class, or its number. If its classes equal the subject, the task is identification.
        metadata: A data frame or dict with a row for each window; by default that of the Epochs. It needs `subject`,
            and may have `session`, `trial`, `stimulus`, `recording` and, for the protocol "fixed", `split`.
        sfreq: The rate of an array, in Hz.
        ch_names: The channels of an array, or those to take from Epochs.
        task: "regression" to predict `y` as a number. Windows with NaN in it are then left out.

    Examples:
        >>> X = np.random.default_rng(0).normal(0, 20, (60, 4, 128))
        >>> metadata = {"subject": np.arange(60) // 20, "trial": np.arange(60) // 5}
        >>> eegjax.from_arrays(X, np.repeat(["rest", "task"] * 6, 5), metadata, sfreq=128)
        <WindowedData: 60 windows x 4 channels x 128 samples at 128 Hz, classes rest, task>
    """
    if (features := is_table(X)) and sfreq is not None:
        raise UserError(
            f"An array of {np.shape(X)} is a row of features for each window, and has no sfreq. Leave that out, or "
            "give EEG as (window, channel, time)."
        )
    given = as_windows(X, ch_names=ch_names, sfreq=1 if features else sfreq, per_volt=1e6, features=features)
    if given.sfreq is None:
        raise UserError("An array does not say its sampling rate. Give sfreq, in Hz.")
    classes, labels = as_labels(y, len(given.data), task, allow_missing=True)
    table = _checked_metadata(getattr(X, "metadata", None) if metadata is None else metadata, len(labels))
    notes: tuple[Note, ...] = () if "trial" in table else (_NO_TRIALS,)
    defaults = {"dataset": ARRAYS, "session": "1", "stimulus": "", "split": "", "subset": ""}
    table = table.assign(**{name: value for name, value in defaults.items() if name not in table}, label=labels)
    if "trial" not in table:  # Long runs of one class within a session then show as blocks, which a fold must not cut.
        table["trial"] = (table.groupby(ID_COLUMNS[:3]).cumcount() + 1).astype(str)
        table["recording"] = table.get("recording", "1")
    table["window"] = table.groupby(ID_COLUMNS).cumcount() + 1
    first = [*ID_COLUMNS, "window", *_TRIAL_COLUMNS[len(ID_COLUMNS) :], "label"]
    table = table[list(dict.fromkeys([*first, *table]))]
    is_person = len(classes) and (classes.astype(str)[labels] == table["subject"]).all()
    config = _config_of_arrays(given.data.shape[2] / given.sfreq, task, target="subject" if is_person else "label")
    x, known = given.data, is_labelled(labels)
    if not known.all():
        notes += (Note("skipped", "Windows with no rating were left out.", int((~known).sum())),)
        show_notes(notes[-1:])
        x, labels, table = x[known], labels[known], table[known].reset_index(drop=True)
    names = given.ch_names or tuple(map(str, range(given.data.shape[1])))
    origin = config, table[ID_COLUMNS].iloc[:0], None, None, notes
    private: dict[str, Any] = {"_origin": origin, "_waves": () if features else None}
    data = WindowedData(x, labels, table, tuple(map(str, classes)), names, float(given.sfreq), **private)
    _trial_labels(data)
    return data


def trial_of_each(data: WindowedData) -> Rows:
    """Returns each window's row in the trial table."""
    return data.metadata.groupby(ID_COLUMNS, sort=False).ngroup().to_numpy()


def as_trials(data: WindowedData) -> tuple[ConfigDict, Trials, Windowing]:
    """Returns the data's config and trials: those that were loaded, unless the windows have been changed since."""
    if not isinstance(data, WindowedData):
        raise UserError(f"The data cannot be a {type(data).__name__}. Make them with load_data or from_arrays.")
    if not len(data.X) == len(data.y) == len(data.metadata):
        raise UserError("The data's X, y and metadata differ in length. Select the same windows from all three.")
    by_hand = _config_of_arrays(data.X.shape[2] / data.sfreq, None if data.class_names else "regression")
    origin = _Origin(*data._origin or (by_hand, data.metadata[ID_COLUMNS][:0]))
    config, loaded = resolve(ConfigDict(origin.config)), origin.trials
    if loaded and origin.windowing and _is_cut_from(data, loaded, origin.windowing):
        return config, loaded, origin.windowing
    if config.train.crops_per_trial:
        raise UserError("These windows were changed, so their trials cannot be cropped. Unset train.crops_per_trial.")
    # An earlier release's pickle does not say whether it holds features, and had one corpus of them.
    features, trial_of = data._waves is not None or config.data.dataset == "smile", trial_of_each(data)
    x = as_windows(data.X, ch_names=data.ch_names, features=features).data
    of_trials = np.split(np.argsort(trial_of, kind="stable"), np.cumsum(np.bincount(trial_of))[:-1])
    signals = [np.concatenate(x[windows], axis=1) for windows in of_trials]
    trials = trials_from_arrays(
        signals, _trial_labels(data), sfreq=data.sfreq, ch_names=data.ch_names, class_names=data.class_names
    )
    table = trials.table.assign(**_trial_table(data).filter([*_TRIAL_COLUMNS, *_OF_ORIGIN]))
    trials = dataclasses.replace(
        trials,
        table=table,
        notes=loaded.notes if loaded else origin.notes,
        features=features,
        waves=data._waves or (),
        simulated=loaded.simulated if loaded else config.simulation.enabled,
    )
    # The other keys stay, since the audit must still know of the preprocessing.
    config.data.update(threshold=applied_threshold(config), dataset=ARRAYS, corpora=default_config().data.corpora)
    windowing = Windowing(x.shape[2], x.shape[2])
    if "padded" not in table:
        trials = with_window_properties(examined(trials, warn=False), windowing, Pipeline())
    else:  # What was found in the files still holds, but the windows have new numbers.
        numbers = data.metadata["window"].to_numpy()
        kept = (np.isin(numbers[windows], old) for windows, old in zip(of_trials, table["padded"], strict=True))
        table = table.assign(padded=[tuple(np.flatnonzero(is_padded) + 1) for is_padded in kept])
        trials = dataclasses.replace(trials, table=with_padding_share(table, np.bincount(trial_of)))
    return config, with_source_keys(trials), windowing


def _metadata_of(trials: Trials, windowing: Windowing) -> pd.DataFrame:
    windows = windowing.cut(trials, np.arange(len(trials)))
    metadata = trials.table[[*_TRIAL_COLUMNS, "label"]].iloc[windows.rows].reset_index(drop=True)
    metadata.insert(len(ID_COLUMNS), "window", windowing.numbers(trials, windows))
    return metadata


def _ratings_of(table: pd.DataFrame) -> pd.DataFrame:
    """Leaves out a user's column whose name has a meaning of its own in the metadata."""
    raw = {name.removeprefix(RAW): table[name] for name in table if name.startswith(RAW)}
    ratings = pd.DataFrame({name: table[name] for name in RATINGS} | raw).dropna(axis=1, how="all")
    return ratings.drop(columns=[*_TRIAL_COLUMNS, *_OF_ORIGIN, "window", "label"], errors="ignore")


def _is_cut_from(data: WindowedData, trials: Trials, windowing: Windowing) -> bool:
    metadata, windows = _metadata_of(trials, windowing), windowing.cut(trials, np.arange(len(trials)))
    same_names = (data.class_names, data.ch_names, data.sfreq) == (trials.class_names, trials.ch_names, trials.sfreq)
    if not (
        same_names
        and metadata.equals(data.metadata.filter(metadata.columns))
        and np.array_equal(data.y, metadata["label"], equal_nan=True)
    ):
        return False
    try:
        parts = (slice(first, first + _COMPARED_AT_ONCE) for first in range(0, len(windows), _COMPARED_AT_ONCE))
        pairs = ((data.X[part], read_windows(trials, windows.select(part), windowing.length)) for part in parts)
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
    except (OSError, UserError):  # The cache is gone, or the data were pickled elsewhere.
        return False


def _trial_table(data: WindowedData) -> pd.DataFrame:
    table = data.metadata.drop_duplicates(ID_COLUMNS).reset_index(drop=True)
    table = table.drop(columns=["timeline", "time", *OF_FILES], errors="ignore")  # A user's may mean anything.
    if data._origin and "recording" not in table:
        known = table[ID_COLUMNS].merge(data._origin[1].filter([*ID_COLUMNS, *_OF_ORIGIN]), "left")
        table = table.assign(**known.drop(columns=ID_COLUMNS).dropna(axis=1))
    return table


def _trial_labels(data: WindowedData) -> np.ndarray:
    trial_of, y = trial_of_each(data), np.asarray(data.y)
    if data.class_names and not np.isin(y, np.arange(UNLABELLED, len(data.class_names))).all():
        raise UserError(f"The data's y must hold indices of its {len(data.class_names)} classes. Use from_arrays.")
    y = y.astype(int) if data.class_names else as_labels(y, len(y), "regression", allow_missing=True)[1]
    labels = y[np.unique(trial_of, return_index=True)[1]]
    if (differs := ~np.isclose(labels[trial_of], y, rtol=0, atol=0, equal_nan=True)).any():
        problem = "have different classes. Give each trial one class, and an id that no other trial of its session has."
        trial = describe_trial(data.metadata.iloc[differs.argmax()])
        raise UserError(f"The windows of {trial} {data._target.worded(problem)}")
    return labels


def _checked_metadata(metadata: Any, count: int) -> pd.DataFrame:
    with explaining("The metadata must be a data frame, or a dict of columns"):
        table = pd.DataFrame(metadata).reset_index(drop=True)
    known = [*_TRIAL_COLUMNS, "recording"]
    table = table.rename(columns=lambda name: plain if (plain := str(name).strip().lower()) in known else name)
    if "subject" not in table or len(table) != count or table.columns.has_duplicates:
        raise UserError(
            f"The metadata have {len(table)} rows and the columns {list(table)}. Give a row for each of the {count} "
            "windows, with one column 'subject', and if there are any 'session', 'trial' and 'stimulus'."
        )
    for name, meant in overlooked_ids([name for name in table if name not in known], table.columns):
        raise UserError(f"The metadata have a column {name!r}, but none called {meant!r}. Rename it, or drop it.")
    for name in table.columns.intersection(known):
        texts = table[name].astype(object).where(table[name].notna(), "").map(str).str.strip()
        if name in (*ID_COLUMNS, "recording") and (texts == "").any():
            raise UserError(f"Window {(texts == '').argmax()} has no {name} in the metadata. Fill it in.")
        table[name] = texts.astype(str)
    for side in set(table.get("split", ())) - {""}:
        require_choice("split", side, ("train", "validation", "test"))
    if "trial" in table:
        of_trials = table.groupby([name for name in ID_COLUMNS if name in table])
        if varying := [name for name in known[4:] if name in table and (of_trials[name].nunique() > 1).any()]:
            raise UserError(f"The windows of one trial differ in their {varying[0]}. Give each trial its own id.")
    return table


def _config_of_arrays(window_seconds: float, task: str | None, *, target: str = "label") -> dict[str, Any]:
    config = own_data_config()
    config.data.update(dataset=ARRAYS, target=target, task=task, window_seconds=window_seconds)
    config.data.update(dict.fromkeys(("l_freq", "h_freq", "notch_freq", "sfreq")))
    return config.to_dict()
