"""Reading answers and true labels from files that people may have edited, matching them by id, and scoring them."""

import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eegjax.errors import UserError, first_few
from eegjax.evaluation.predictions import trial_predictions
from eegjax.files import unprotect
from eegjax.readers.tables import Table, read_table
from eegjax.target import Classes
from eegjax.target.class_scores import confusion_matrices, score_matrices

_WHOLE = re.compile(r"(\d+)(?:[.,]0*)?")
_MAX_IDS_IN_MESSAGE = 8


def ids_of(table: Table, columns: Sequence[str]) -> pd.Series:
    """Returns each row's id: its cells in these columns, joined by slashes.

    Whole numbers get one spelling, because a spreadsheet may have saved 007 as 7 or 7.0.
    """

    def plain(cell: str) -> str:
        return str(int(match[1])) if (match := _WHOLE.fullmatch(cell)) else unprotect(cell)

    ids = table.frame[list(columns)].map(plain)
    if (empty := (ids == "").all(axis=1)).any():
        raise table.error(empty.idxmax(), f"there is no {columns[-1]}. Fill it in or remove the row.")
    return ids.agg("/".join, axis=1)


def classes_of(table: Table, column: str, *, count: int | None) -> pd.Series:
    """Returns a column of class numbers, each below `count` if that is given."""
    numbers = table.numbers(column)
    limit = count or 1000
    if (bad := ~numbers.isin(range(limit))).any():
        cell = table.frame.loc[bad.idxmax(), column]
        raise table.error(bad.idxmax(), f"the {column} is {cell!r}. Give a whole number from 0 to {limit - 1}.")
    return numbers.astype(int)


def labels_of(table: Table, *, count: int) -> pd.DataFrame:
    """Returns the `id` and `label` of each row in a table of true labels, which has `count` classes."""
    labels = classes_of(table, "label", count=count)
    return pd.DataFrame({"id": ids_of(table, ["id"]), "label": labels})


def answer_files(paths: Sequence[Path], names: Collection[str]) -> list[Path]:
    """Returns the paths, with each folder replaced by the files of these names in it."""
    return [file for path in paths for file in ([path / name for name in names] if path.is_dir() else [path])]


def read_answers(
    path: Path, *, count: int, vote: str, relabel: Callable[[pd.Series, Path], list[int]] | None = None
) -> pd.DataFrame:
    """Returns the `id` and `prediction` of each trial, from a table with those columns or a run's `predictions.csv`.

    Args:
        count: The number of classes.
        vote: How the windows in a `predictions.csv` decide their trial: `mean_logits` or `majority`.
        relabel: Turns the class indices of a `predictions.csv` into the challenge's answers, given the run's folder.
    """
    table = read_table(path, required=["prediction"])
    if "window" in table.frame and "trial" in table.frame:
        trials = trial_predictions(
            windows := _windows_of(table, count), Classes(windows.filter(like="probability_").shape[1]), vote=vote
        )
        predictions = relabel(trials["prediction"], path.parent) if relabel else trials["prediction"]
        return pd.DataFrame({"id": trials["trial"], "prediction": predictions})
    table = read_table(path, required=["id", "prediction"])
    return pd.DataFrame({"id": ids_of(table, ["id"]), "prediction": classes_of(table, "prediction", count=count)})


def join_by_id(true: pd.DataFrame, answers: Sequence[pd.DataFrame], truth: Path) -> pd.DataFrame:
    """Returns each true label beside its answer, in the order of `true`, which was read from the file `truth`.

    Raises:
        UserError: Unless every id occurs exactly once among the labels and once among the answers.
    """
    answered = pd.concat(answers, ignore_index=True)
    require_unique(true["id"], truth)
    require_unique(answered["id"], "the predictions")
    require_same_ids(answered["id"], true["id"], truth)
    return true.merge(answered, on="id")


def score_rows(rows: pd.DataFrame, groups: pd.Series | None = None) -> pd.DataFrame:
    """Returns all scores of the columns `label` and `prediction`: one row per group, or a single row without groups."""
    indices, names = (np.zeros(len(rows), int), ["all"]) if groups is None else groups.factorize()
    answers = np.eye(max(rows["label"].max(), rows["prediction"].max(), 1) + 1)[rows["prediction"].to_numpy()]
    return score_matrices(confusion_matrices(indices, rows["label"].to_numpy(), answers)).set_axis(names)


def require_same_ids(answered: pd.Series, true: pd.Series, truth: Path) -> None:
    """Raises a `UserError` that names the ids that are unknown or missing."""
    problems = [
        f"{what}: {first_few(list(ids), _MAX_IDS_IN_MESSAGE)}."
        for what, ids in [
            (f"Unknown ids, which {truth.name} lacks", answered[~answered.isin(true)].unique()),
            ("Missing ids, which have no prediction", true[~true.isin(answered)].unique()),
        ]
        if len(ids)
    ]
    if problems:
        raise UserError(f"{' '.join(problems)} Give every file of the submission, and the truth of the same test set.")


def require_unique(ids: pd.Series, where: object) -> None:
    """Raises a `UserError` that names the ids that occur twice."""
    if len(repeated := ids[ids.duplicated()].unique()):
        raise UserError(
            f"Duplicate ids in {where}: {first_few(list(repeated), _MAX_IDS_IN_MESSAGE)}. Keep one row for each."
        )


def _windows_of(table: Table, count: int) -> pd.DataFrame:
    """Returns the rows of a run's `predictions.csv`, checked, in the form that `trial_predictions` takes."""
    require_unique(ids_of(table, ["trial", "window"]), f"{table.path} (trial/window)")
    if not (columns := [name for name in table.frame if re.fullmatch(r"probability_\d+", name)]):
        raise UserError(f"{table.path} has windows but no probabilities to vote with. Give the submission file.")
    windows = pd.DataFrame({name: table.numbers(name) for name in columns}).assign(
        dataset="", subject="", session="", trial=ids_of(table, ["trial"]), fold=1, label=0,
        prediction=classes_of(table, "prediction", count=count),
    )  # fmt: skip
    if (empty := windows[columns].isna().any(axis=1)).any():
        raise table.error(empty.idxmax(), "a probability is missing. Give the file as the run wrote it.")
    return windows
