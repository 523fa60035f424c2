"""Opens a table with a row of features for each window, and the person and the label in columns, as `Trials`."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eegjax.data.health import copy_notes
from eegjax.data.scaling import mean_of_present
from eegjax.data.targets import QUADRANT, natural_order
from eegjax.data.trials import ID_COLUMNS, MOVEMENT, TABLE, Note, Trials, trials_from_arrays
from eegjax.errors import UserError, first_few
from eegjax.readers.cutting.naming import raw_numbers, read_labels, read_numbers, unify_spellings, without_missing
from eegjax.readers.feature_tables.feature_columns import choose_features, feature_values
from eegjax.readers.listing.column_names import overlooked_ids, parse_columns, require_one_target
from eegjax.readers.listing.manifest import SPLITS
from eegjax.readers.tables import Table, read_table
from eegjax.readers.tables.decoding import require_encoding

_OURS = ("subject", "session", "trial", "stimulus", "label", "split", "onset", "recording")
_TIMES = ("onset", "time", "timestamp", "start", "start_time", "window_start", "window", "epoch")
_FEWEST_FRACTIONS = 4
_NO_TRIALS = Note(
    "warning",
    "The table has no column 'trial', so each row counts as a trial, in the order of time. If windows were cut from "
    "longer trials, name those, or a split between them may not be caught.",
)


def open_table(
    source: str | Path,
    *,
    channels: Sequence[str] = (),
    signals: Sequence[str] = (),
    columns: Sequence[str] = (),
    encoding: str | None = None,
    target: str = "label",
    threshold: float | None = None,
    as_numbers: bool = False,
) -> Trials:
    """Returns the table's trials, whose channels are its features and whose samples are its rows.

    Args:
        channels: The features. If empty, the columns of numbers of the kinds in `signals`, or else all but movement.
        The others are as for `open_folder`.
    """
    if not source:
        raise UserError("Give your table with --config.data.source=PATH, with the columns subject, label and features.")
    require_encoding(encoding)
    names = parse_columns(columns)
    if unused := [ours for ours in names if ours not in _OURS]:
        raise UserError(f"data.columns names {unused[0]}, which a table of features does not have. Leave it out.")
    if empty := [ours for ours, theirs in names.items() if not theirs and ours != "stimulus"]:
        raise UserError(f"data.columns has '{empty[0]}='. Give our name and yours, as in subject=ID.")
    require_one_target(names, target)
    required = [names.get("subject", "subject"), *filter(None, names.values())]
    table = _read(source, list(dict.fromkeys(required)), encoding, "data.columns takes other names, as in subject=ID.")
    frame, places = table.frame, {ours: names.get(ours, ours) for ours in _OURS}
    places = {ours: theirs for ours, theirs in places.items() if theirs in frame}
    for name, meant in overlooked_ids([name for name in frame if name not in places.values()], places):
        raise UserError(f"{table.path} has a column {name!r}, but no {meant!r}. Set data.columns={meant}={name}.")

    column = places.get("label", "label") if target in ("label", "subject") else target.lower()
    by_quadrant = column == QUADRANT and QUADRANT not in frame
    targets = ["valence", "arousal"] if by_quadrant else [column]
    if target != "subject" and not set(targets) <= set(frame):
        raise UserError(
            f"{table.path} has no column {' and '.join(targets)}. "
            f"Set data.target to one of: {first_few(list(frame), 30)}."
        )
    rows, notes = _rows(table, places)
    frame = frame.loc[rows.index]
    labels, class_names, label_notes = read_labels(
        lambda name: without_missing(list(frame.get(name, [""] * len(frame)))),
        [f"row {row} of {table.path}" for row in frame.index],
        column=QUADRANT if by_quadrant else column,
        threshold=threshold,
        as_numbers=as_numbers,
        by_quadrant=by_quadrant,
        is_target=target != "subject",
    )
    rows["label"] = labels
    trial_of = rows.groupby(ID_COLUMNS[1:], sort=False).ngroup().to_numpy()
    for name in ("label", "stimulus", "split", "recording"):
        if (varies := rows.groupby(trial_of)[name].transform("nunique", dropna=False) > 1).any():
            problem = f"the rows of its trial differ in their {name}. Give each trial an id of its own"
            raise table.error(varies.idxmax(), f"{problem}, or call that column 'recording' if it names a longer part.")

    ours = {*places.values(), *targets}
    inputs, movement, choice_notes = choose_features(
        table, rows, ours, channels, signals, is_target=target != "subject"
    )
    firsts = np.flatnonzero(np.diff(trial_of, prepend=-1))
    parts = np.split(inputs.to_numpy(np.float32).T, firsts[1:], axis=1)
    trials = trials_from_arrays(parts, rows["label"].to_numpy()[firsts], sfreq=1, ch_names=list(inputs), class_names=())
    known = (
        rows.iloc[firsts].reset_index(drop=True).assign(dataset=TABLE, **_ratings(frame.iloc[firsts], inputs, column))
    )
    if movement.size:
        known[MOVEMENT] = [
            tuple(mean_of_present(part, 0).tolist()) for part in np.split(movement.to_numpy(), firsts[1:])
        ]
    # Rows of counts, or of few features, may be equal by chance.
    is_telling = np.array([np.count_nonzero(np.nan_to_num(part) % 1) >= _FEWEST_FRACTIONS for part in parts])
    known["copy"] = pd.factorize(trials.table["key"].where(is_telling, trials.table.index.astype(str)))[0]
    copies = copy_notes(known["copy"], [f"row {row}" for row in rows.index[firsts]])
    used = {*inputs, *movement, *ours}
    return dataclasses.replace(
        trials,
        table=trials.table.assign(**known),
        class_names=class_names,
        features=True,
        notes=(*notes, *label_notes, *choice_notes, *copies),
        other_targets=tuple(name for name in frame if name not in used),
    )


def open_rows(path: str | Path, features: Sequence[str], *, encoding: str | None) -> Trials:
    """Returns these columns of a table as one trial, for a trained model."""
    table = _read(path, features, encoding, "The model was trained on these.")
    values = feature_values(table, features).to_numpy(np.float32).T
    return dataclasses.replace(trials_from_arrays([values], [0], sfreq=1, ch_names=features), features=True)


def _read(source: str | Path, required: Sequence[str], encoding: str | None, advice: str) -> Table:
    try:
        return read_table(Path(source).expanduser().absolute(), required=required, encoding=encoding)
    except UserError as error:
        raise UserError(f"{error} {advice}" if "the header has no column" in str(error) else str(error)) from error


def _rows(table: Table, places: Mapping[str, str]) -> tuple[pd.DataFrame, list[Note]]:
    """Returns each row's ids by its number, trial by trial and in the order of time."""
    frame, notes = table.frame, [] if "trial" in places else [_NO_TRIALS]
    rows = pd.DataFrame({"session": "1", "trial": "", "recording": "", "stimulus": "", "split": ""}, index=frame.index)
    for ours in (ours for ours in places if ours not in ("label", "onset")):
        # Where a column has gaps, pandas writes its whole numbers as 1.0.
        cells = without_missing(list(frame[places[ours]].str.replace(r"^(\d+)[.,]0$", r"\1", regex=True)))
        if ours not in ("stimulus", "split") and "" in cells:
            raise table.error(frame.index[cells.index("")], f"its {places[ours]} is empty. Fill it in on every row.")
        rows[ours], spelling_notes = unify_spellings(cells, what=ours)
        notes += spelling_notes
    if (unknown := ~rows["split"].str.lower().isin(SPLITS)).any():
        raise table.error(
            unknown.idxmax(), f"its split is {rows['split'][unknown.idxmax()]!r}. Use train, validation or test."
        )
    rows["split"] = rows["split"].str.lower().map(SPLITS)

    times = (read_numbers(list(frame[name])) for name in (places.get("onset"), *_TIMES) if name in frame)
    time = next((values for values in times if np.isfinite(values).all()), None)
    keys = rows.assign(time=0 if time is None else time, place=np.arange(len(rows)))
    for name in ("subject", "session"):
        keys[name] = rows[name].map(
            {text: rank for rank, text in enumerate(sorted(set(rows[name]), key=natural_order))}
        )
    keys[["trial", "recording"]] = np.column_stack([pd.factorize(rows[name])[0] for name in ("trial", "recording")])
    # A time may count from the start of each trial or stage. It then orders only the rows of a trial.
    if time is not None and keys.duplicated(["subject", "session", "recording", "time"]).any():
        keys["time"], time = keys["time"] * ("trial" in places), None
    if "trial" in places:
        keys["trial"] = keys.groupby(["subject", "session", "trial"])["place" if time is None else "time"].transform(
            "min"
        )
    if time is not None:
        rows["onset"] = time
    rows = rows.loc[keys.sort_values(["subject", "session", "recording", "trial", "time", "place"]).index]
    if "trial" not in places:
        rows["trial"] = (rows.groupby(["subject", "session"]).cumcount() + 1).astype(str)
    rows["recording"] = rows["subject"] + "/" + rows["session"] + "/" + rows["recording"]
    return rows, notes


def _ratings(frame: pd.DataFrame, inputs: pd.DataFrame, target: str) -> dict[str, np.ndarray]:
    """Returns the other columns of numbers, which the metadata keep. Numbers under `label` are called `rating`."""
    names = [name for name in frame if name not in inputs and (name == target or name not in _OURS)]
    return raw_numbers({"rating" if name == "label" else name: list(frame[name]) for name in names})
