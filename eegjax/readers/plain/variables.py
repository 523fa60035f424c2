"""The variables of a MAT or NumPy file as one flat mapping, and those of them that can serve as columns."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

Variables = Mapping[str, Any]

_SETTINGS = ("cfg", "hdr", "grad", "elec")  # FieldTrip keeps earlier rates, channels and their positions in these.
_LABELS = ("label", "labels", "y", "class", "classlabel", "target", "targets", "condition", "trialinfo", "classes")
_MOST_COLUMNS = 32


def flatten(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yields what the structs and cells hold, each under the name that MATLAB would use.

    Cells of numbers become an array, and cells of texts or of arrays stay a list.
    """
    if isinstance(value, Mapping):
        for field, inner in value.items():
            if field not in _SETTINGS:
                yield from flatten(inner, f"{name}.{field}" if name else field)
    elif isinstance(value, list) and any(isinstance(inner, Mapping | list) for inner in value):
        for number, inner in enumerate(value, start=1):
            yield from flatten(inner, f"{name}{{{number}}}")
    elif isinstance(value, list) and not texts_of(value) and all(np.size(inner) <= 1 for inner in value):
        cells = [np.ravel(inner)[0].item() if np.size(inner) and inner is not None else np.nan for inner in value]
        yield name, np.array(cells, object if any(isinstance(cell, str) for cell in cells) else float)
    else:
        yield name, value


def called(variables: Variables, pattern: str) -> dict[str, Any]:
    """Returns the variables and fields whose own name is like this."""
    return {name: value for name, value in variables.items() if re.fullmatch(pattern, name.rpartition(".")[2], re.I)}


def is_numeric(value: Any) -> bool:
    """Whether a variable holds real numbers."""
    return isinstance(value, int | float | np.number | np.ndarray) and np.asarray(value).dtype.kind in "fiu"


def texts_of(value: Any) -> list[str]:
    """Returns a variable's texts, or none if it holds anything else."""
    if isinstance(value, np.ndarray):
        value = value.astype(str).ravel().tolist() if value.dtype.kind in "US" else []
    items = [value] if isinstance(value, str) else value if isinstance(value, list) else []
    return [item.strip() for item in items] if all(isinstance(item, str) for item in items) else []


def as_column(value: Any, count: int) -> np.ndarray | None:
    """Returns a variable as `count` numbers or texts, or None if it is not that."""
    if texts := texts_of(value):
        return np.array(texts, object) if len(texts) == count else None
    if isinstance(value, list) or (array := np.asarray(value)).size != count or np.squeeze(array).ndim > 1:
        return None
    if array.dtype.kind in "fiub":
        return array.ravel().astype(float)
    return (
        array.ravel() if array.dtype == object and all(isinstance(x, str | int | float) for x in array.flat) else None
    )


def as_matrix(value: Any, count: int) -> np.ndarray | None:
    """Returns a small matrix with its axis of this length first, or None if it has none."""
    if not is_numeric(value) or np.ndim(value) != 2 or count not in value.shape:
        return None
    matrix = (value if len(value) == count else value.T).astype(float)
    return matrix if 0 < matrix.shape[1] <= _MOST_COLUMNS else None


def hot_column(matrix: np.ndarray) -> np.ndarray | None:
    """Returns the place of each row's 1, if that is how the matrix marks classes."""
    return matrix.argmax(1).astype(float) if np.isin(matrix, (0, 1)).all() and (matrix.sum(1) == 1).all() else None


def columns_of(variables: Variables, count: int) -> dict[str, np.ndarray]:
    """Returns the variables that have a value for each of `count` things. The likeliest labels are called `label`."""
    columns, labels = {}, {}
    for name, value in variables.items():
        if (column := as_column(value, count)) is not None:
            columns[name] = column
        elif name.lower() in _LABELS and count > 1 and (matrix := as_matrix(value, count)) is not None:
            if (hot := hot_column(matrix)) is None:
                columns |= {f"{name}_{number}": cells for number, cells in enumerate(matrix.T, start=1)}
            columns[name] = matrix[:, 0] if hot is None else hot
        if name in columns and name.lower() in _LABELS:
            labels[_LABELS.index(name.lower())] = name
    if labels:
        columns["label"] = columns.pop(labels[min(labels)])
    return columns
