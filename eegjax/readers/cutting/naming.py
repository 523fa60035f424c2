"""Turns labels and ids as a user typed them into consistent names and class indices."""

import collections
import contextlib
import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal

import numpy as np

from eegjax.data.targets import LOW_AND_HIGH, QUADRANTS, low_or_high, quadrants
from eegjax.data.trials import RAW, UNLABELLED, Note
from eegjax.errors import UserError, first_few

_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*|,[0-9]{1,2})?")
_RATING = re.compile(
    rf"{_NUMBER.pattern}|[+-]?(0?[.,]|[0-9]+,[0-9]{{3}})[0-9]+|[+-]?[0-9.]*[0-9]e[+-]?[0-9]+", re.IGNORECASE
)
NO_VALUE = re.compile(r"#?n/?a|nan|null|[-?.]|#[\w/]+[!?]", re.IGNORECASE)
_MOST_NUMBERED_CLASSES = 4
_PLANE = ("valence", "arousal")


def plain_spelling(text: str) -> str:
    """Returns a name in lower case and without spaces, for comparing names."""
    return "".join(text.split()).casefold()


def unify_spellings(texts: Sequence[str], *, what: str) -> tuple[list[str], list[Note]]:
    """Returns the texts, with those that differ only by case or spaces in their most common spelling."""
    counts = collections.Counter(texts)
    usual: dict[str, str] = {}
    notes = []
    for text, count in counts.most_common():
        if (spelling := usual.setdefault(plain_spelling(text), text)) != text:
            notes.append(Note("repaired", f"The {what} {text!r} was read as {spelling!r}.", count))
    return [usual[plain_spelling(text)] for text in texts], notes


def number_classes(labels: Sequence[str]) -> tuple[list[int], tuple[str, ...], list[Note]]:
    """Returns each label's class index, the class names, and notes. An empty label is `UNLABELLED`."""
    labels, notes = unify_spellings(labels, what="label")
    if all(_NUMBER.fullmatch(label) for label in labels if label):
        labels = [label and f"{(Decimal(label.replace(',', '.')) + 0).normalize():f}" for label in labels]
        class_names = sorted(set(labels) - {""}, key=Decimal)
    else:
        class_names = sorted(set(labels) - {""}, key=str.casefold)
    indices = {name: index for index, name in enumerate(class_names)}
    return [indices.get(label, UNLABELLED) for label in labels], tuple(class_names), notes


def without_missing(cells: Sequence[str]) -> list[str]:
    """Returns the cells with "n/a" and its like emptied."""
    return ["" if NO_VALUE.fullmatch(cell) else cell for cell in cells]


def read_numbers(cells: Sequence[str]) -> np.ndarray:
    """Returns each cell's number, NaN for a missing value, and infinity for anything else."""

    def read(cell: str) -> float:
        with contextlib.suppress(ValueError):
            return float(cell.replace(",", ".")) if _RATING.fullmatch(cell) else np.inf if cell else np.nan
        return np.inf

    return np.array([read(cell.replace("\N{MINUS SIGN}", "-")) for cell in without_missing(cells)], float)


def raw_numbers(columns: Mapping[str, Sequence[str]]) -> dict[str, np.ndarray]:
    """Returns the columns that hold only numbers, such as ratings, under their names in the trial table."""
    numbers = {RAW + name: read_numbers(cells) for name, cells in columns.items()}
    return {
        name: values for name, values in numbers.items() if np.isfinite(values).any() and not np.isinf(values).any()
    }


def read_ratings(cells: Sequence[str], origins: Sequence[str], *, what: str, key: str) -> np.ndarray:
    """As `read_numbers`, but refuses text. `key` is the setting that needs numbers."""
    if (unread := np.isinf(ratings := read_numbers(cells))).any():
        first, need = int(unread.argmax()), "divides" if key == "data.threshold" else "needs"
        raise UserError(
            f"{key} {need} numbers, but the {what} in {origins[first]} is {cells[first]!r}. "
            f"Write it with a decimal point, or unset {key.partition('=')[0]}."
        )
    return ratings


def read_labels(
    cells_of: Callable[[str], Sequence[str]],
    origins: Sequence[str],
    *,
    column: str,
    threshold: float | None,
    as_numbers: bool,
    by_quadrant: bool,
    is_target: bool,
) -> tuple[Sequence[float] | np.ndarray, tuple[str, ...], list[Note]]:
    """Returns the labels in a column, the names of their classes, and notes.

    Args:
        cells_of: Returns a column's cells, one for each of the `origins`.
        by_quadrant: Whether the classes come from the columns valence and arousal instead.
        is_target: False in identification, where nothing is predicted from them.
    """
    if by_quadrant:
        if as_numbers:
            raise UserError("data.target=quadrant gives classes. For regression, set it to valence or arousal.")
        ratings = (read_ratings(cells_of(name), origins, what=name, key="data.target=quadrant") for name in _PLANE)
        return quadrants(next(ratings), next(ratings), threshold), QUADRANTS, []
    texts, is_named = cells_of(column), column != "label"
    if is_named and not any(without_missing(texts)) and threshold is None:
        raise UserError(f"No trial has a value in the column {column!r}. Fill it in, or change data.target.")
    if as_numbers:
        return read_ratings(texts, origins, what=column, key="data.task='regression'"), (), []
    if threshold is not None:
        numbers = read_ratings(texts, origins, what=column, key="data.threshold")
        return low_or_high(numbers, threshold, what=column), LOW_AND_HIGH, []
    labels, class_names, notes = number_classes(without_missing(texts) if is_named else texts)
    return (
        labels,
        class_names,
        notes + (label_warnings(class_names, labels, origins) if class_names and is_target else []),
    )


def label_warnings(class_names: Sequence[str], labels: Sequence[int], origins: Sequence[str]) -> list[Note]:
    """Returns warnings about classes that look like ratings, missing values, or typos of another class."""
    if all(map(_RATING.fullmatch, class_names)):
        if len(class_names) <= _MOST_NUMBERED_CLASSES and (len(class_names) < 3 or all(map(str.isdigit, class_names))):
            return []
        message = (
            f"The labels are {len(class_names)} numbers from {class_names[0]} to {class_names[-1]}, and each is a "
            "class. If they are ratings, set data.threshold to the highest that counts as low, or set "
            "data.task='regression'."
        )
        return [Note("warning", message, len(class_names))]
    notes, counts = [], collections.Counter(labels)
    usual_first = sorted(range(len(class_names)), key=lambda index: (-counts[index], len(class_names[index])))[:200]
    for rank, index in enumerate(usual_first):
        name = class_names[index]
        meant = (
            class_names[other]
            for other in usual_first[:rank]
            if _is_slip(name, class_names[other], counts[index] / counts[other])
        )
        slip = next((f"a slip for {other!r}" for other in meant), "")
        if likeness := "a missing value" if NO_VALUE.fullmatch(name) else slip:
            places = list(
                dict.fromkeys(origin for label, origin in zip(labels, origins, strict=True) if label == index)
            )
            message = f"The label {name!r} is a class of its own, but looks like {likeness}: {first_few(places, 3)}."
            notes.append(Note("warning", message, counts[index]))
    return notes


def _is_slip(name: str, other: str, share: float) -> bool:
    """Whether a name looks like a typo of another.

    It does if it differs only in punctuation, character width or accents, or if it is rare and differs by a letter.
    """
    first, second = (
        re.sub(
            r"[\s_,;:!?'\"`\u0300-\u036f\u3002]|\.(?![0-9])|(?<=\w)-(?=\w)",
            "",
            unicodedata.normalize("NFKD", text).casefold(),
        )
        for text in (name, other)
    )
    if first == second:
        return True
    if share > 0.5 or min(len(first), len(second)) < 3 or re.findall(r"\d+", first) != re.findall(r"\d+", second):
        return False
    matching = sum(block.size for block in difflib.SequenceMatcher(None, first, second).get_matching_blocks())
    return max(len(first), len(second)) - matching <= 1
