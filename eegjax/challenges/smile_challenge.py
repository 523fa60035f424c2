"""The SMILE challenge on stress detection: its submission file, its measures, and scoring answers to it.

A submission is a zipped text file with one line per test trial: 1 for stressed, and 0 for not.
"""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from eegjax.challenges.answers import answer_files, join_by_id, labels_of, read_answers, score_rows
from eegjax.errors import UserError
from eegjax.files import writing
from eegjax.readers.tables import read_table
from eegjax.readers.tables.decoding import decode_text, read_bytes

_ZIP_FILE, _TEXT_FILE = "answer.zip", "answer.txt"
FILES = (_ZIP_FILE,)

_STRESS_LEVELS = 7
_MAX_ANSWER_BYTES = 2**20


def write_submission(trials: pd.DataFrame, folder: Path, target: str, class_names: Sequence[str]) -> list[str]:
    """Writes the predictions in the order of their trials' numbers, and returns the file's name."""
    answers = trials.sort_values("trial", key=lambda ids: ids.astype(int))["prediction"]
    with writing(folder / _ZIP_FILE) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        member = zipfile.ZipInfo(_TEXT_FILE)  # Without a date, so that equal answers give equal bytes.
        member.external_attr = 0o644 << 16
        archive.writestr(member, "".join(f"{answer}\n" for answer in answers))
    return [_ZIP_FILE]


def measure_lines(scores: dict[str, Any], protocol: str) -> list[str]:
    """Returns a line on the accuracy and F1 of all trials pooled, under any protocol."""
    pooled = scores["trial"]["pooled"]
    return [f"The challenge's measures: accuracy {pooled['accuracy']:.3f}, F1 {pooled['f1']:.3f}."]


def score_stress(paths: Sequence[Path], truth: Path) -> dict[str, float]:
    """Returns accuracy and F1. The true labels may be stress levels, of which all above 0 count as stressed."""
    true = labels_of(read_table(truth, required=["id", "label"]), count=_STRESS_LEVELS)
    true["label"] = true["label"].clip(upper=1)
    answers = [
        _read_lines(file)
        if file.suffix.lower() in (".zip", ".txt")
        else read_answers(file, count=2, vote="mean_logits")
        for file in answer_files(paths, FILES)
    ]
    scores = score_rows(join_by_id(true, answers, truth)).iloc[0]
    return {"accuracy": scores["accuracy"], "F1": scores["f1"]}


def _read_lines(path: Path) -> pd.DataFrame:
    """Returns the answers in a text file, zipped or not. An answer's id is its line number."""
    content = read_bytes(path, max_bytes=_MAX_ANSWER_BYTES)
    if path.suffix.lower() == ".zip":
        try:
            with zipfile.ZipFile(path) as archive, archive.open(_TEXT_FILE) as member:
                content = member.read(_MAX_ANSWER_BYTES)
        except (zipfile.BadZipFile, zlib.error, KeyError, RuntimeError, EOFError) as error:
            raise UserError(f"{path} must be a zip file with {_TEXT_FILE} at its top, in no folder.") from error
    answers = []
    for number, line in enumerate(decode_text(path, content, None).rstrip().splitlines(), start=1):
        if not (match := re.fullmatch(r"\s*([01])([.,]0*(e[+-]0+)?)?\s*", line)):
            raise UserError(f"{path}, line {number}: {line[:40]!r} is no answer. Give 0 or 1 on each line.")
        answers.append((str(number), int(match[1])))
    return pd.DataFrame(answers, columns=["id", "prediction"])
