"""Reading answers and true labels from files that people may have edited, and matching them by id."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from eegjax.challenges.submissions import EREMUS_FILES, SMILE_FILE, SMILE_MEMBER
from eegjax.errors import UserError, first_few
from eegjax.evaluation.predictions import trial_predictions
from eegjax.files import unprotect
from eegjax.readers.tables import Table, read_table
from eegjax.readers.tables.decoding import decode_text, read_bytes
from eegjax.report.results import read_summary

_WHOLE = re.compile(r"(\d+)(?:[.,]0*)?")
_MAX_ANSWER_BYTES = 2**20
_NAMED = 8


def ids_of(table: Table, columns: Sequence[str]) -> pd.Series:
    """Returns each row's id. Whole numbers lose the zeros that a spreadsheet may have added or removed."""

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


def read_answers(challenge: str, paths: Sequence[Path], *, count: int | None) -> pd.DataFrame:
    """Returns `id`, `prediction` and, where a file's name tells it, `subset`, for EEG-Music or SMILE."""
    official = EREMUS_FILES.get(challenge, {"": SMILE_FILE})
    files = [
        file for path in paths for file in ([path / name for name in official.values()] if path.is_dir() else [path])
    ]
    subsets = {name: subset for subset, name in official.items()}
    parts = [_read_file(challenge, path, count).assign(subset=subsets.get(path.name, "")) for path in files]
    return pd.concat(parts, ignore_index=True)


def require_same_ids(answered: pd.Series, true: pd.Series, truth: Path) -> None:
    """Raises a `UserError` that names the ids that are unknown or missing."""
    problems = [
        f"{what}: {first_few(list(ids), _NAMED)}."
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
        raise UserError(f"Duplicate ids in {where}: {first_few(list(repeated), _NAMED)}. Keep one row for each.")


def _read_file(challenge: str, path: Path, count: int | None) -> pd.DataFrame:
    if challenge == "smile" and path.suffix.lower() in (".zip", ".txt"):
        return _read_lines(path)
    table = read_table(path, required=["prediction"])
    if "window" in table.frame and "trial" in table.frame:
        return _vote(challenge, table, count)
    table = read_table(path, required=["id", "prediction"])
    return pd.DataFrame({"id": ids_of(table, ["id"]), "prediction": classes_of(table, "prediction", count=count)})


def _vote(challenge: str, table: Table, count: int | None) -> pd.DataFrame:
    """Returns one answer per trial of a run's `predictions.csv`, by the challenge's rule."""
    require_unique(ids_of(table, ["trial", "window"]), f"{table.path} (trial/window)")
    if not (columns := [name for name in table.frame if re.fullmatch(r"probability_\d+", name)]):
        raise UserError(f"{table.path} has windows but no probabilities to vote with. Give the submission file.")
    windows = pd.DataFrame({name: table.numbers(name) for name in columns}).assign(
        dataset="", subject="", session="", trial=ids_of(table, ["trial"]), fold=1, label=0,
        prediction=classes_of(table, "prediction", count=count or len(columns)),
    )  # fmt: skip
    if (empty := windows[columns].isna().any(axis=1)).any():
        raise table.error(empty.idxmax(), "a probability is missing. Give the file as the run wrote it.")
    trials = trial_predictions(windows, vote="majority" if challenge == "eremus_emotion" else "mean_logits")
    if challenge == "eremus_identity":  # Its classes are positions in the run's list of people.
        people = read_summary(table.path.parent)["class_names"]
        trials["prediction"] = [int(people[index]) for index in trials["prediction"]]
    return pd.DataFrame({"id": trials["trial"], "prediction": trials["prediction"]})


def _read_lines(path: Path) -> pd.DataFrame:
    """Returns SMILE's answers, whose id is their line."""
    content = read_bytes(path, max_bytes=_MAX_ANSWER_BYTES)
    if path.suffix.lower() == ".zip":
        try:
            with zipfile.ZipFile(path) as archive, archive.open(SMILE_MEMBER) as member:
                content = member.read(_MAX_ANSWER_BYTES)
        except (zipfile.BadZipFile, zlib.error, KeyError, RuntimeError, EOFError) as error:
            raise UserError(f"{path} must be a zip file with {SMILE_MEMBER} at its top, in no folder.") from error
    answers = []
    for number, line in enumerate(decode_text(path, content, None).rstrip().splitlines(), start=1):
        if not (match := re.fullmatch(r"\s*([01])([.,]0*(e[+-]0+)?)?\s*", line)):
            raise UserError(f"{path}, line {number}: {line[:40]!r} is no answer. Give 0 or 1 on each line.")
        answers.append((str(number), int(match[1])))
    return pd.DataFrame(answers, columns=["id", "prediction"])
