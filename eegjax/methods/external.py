"""Predictions that were made elsewhere, as a method that has nothing to fit."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from eegjax.errors import UserError, explaining, require_choice
from eegjax.methods.method import Fitted, Logits, Member, Method, Study
from eegjax.methods.store import Store
from eegjax.models.code_digest import code_digest

_NEVER = -30.0
_ROUNDING = 0.02  # Of probabilities that were saved with two decimals, or in half precision.


@dataclasses.dataclass(frozen=True, kw_only=True)
class External(Method):
    """It has each fold's test logits, by the fold's name."""

    logits: Mapping[str, Logits]

    learns: ClassVar[bool] = False

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        for member in members:
            yield Fitted(member.name, (logits := self.logits[member.fold.name])[:0], logits)

    def described(self) -> dict[str, Any]:
        return {"external": True}

    def fingerprint(self) -> dict[str, Any]:
        return {"predictions": code_digest(self.logits)}


def as_logits(predictions: Any, counts: Sequence[int], class_names: Sequence[str]) -> list[Logits]:
    """Returns logits for splits with these numbers of test windows, from logits, probabilities or classes.

    Without class names, the predictions are numbers.
    """
    with explaining("The predictions must be a list with one array for each split"):
        # PyTorch's tensors may be on another device, or carry gradients.
        arrays = [np.asarray(part.detach().cpu().tolist() if hasattr(part, "detach") else part) for part in predictions]
    if len(arrays) != len(counts):
        raise UserError(f"There are {len(counts)} splits and {len(arrays)} arrays of predictions. Give one for each.")
    arrays = [array[:, 0] if array.shape[1:] == (1,) else array for array in arrays]
    for number, (array, count) in enumerate(zip(arrays, counts, strict=True), start=1):
        if array.shape not in ((count,), (count, len(class_names))) or array.ndim != arrays[0].ndim:
            rows = f"class for each window, or every split a row of {len(class_names)} logits or probabilities for each"
            raise UserError(
                f"Split {number} has {count} test windows, and predictions of shape {array.shape}. Give every split a "
                f"{rows if class_names else 'number for each window'}."
            )
    values = np.concatenate(arrays)
    if values.ndim == 1:
        values = _as_columns(values, class_names) if class_names else values[:, None]
    with explaining(f"{'Logits and probabilities' if class_names else 'The predictions'} must be numbers"):
        values = values.astype(float)
    if np.isnan(values).any() or not np.isfinite(values.max(1)).all():
        raise UserError("The predictions hold NaN or infinite values. Train those folds again.")
    if class_names and (values >= 0).all() and np.allclose(values.sum(1), 1, atol=_ROUNDING):
        values = np.log(np.maximum(values, np.exp(_NEVER)))
    return np.split(np.where(np.isinf(values), values.max(1, keepdims=True) + _NEVER, values), np.cumsum(counts)[:-1])


def _as_columns(values: np.ndarray, class_names: Sequence[str]) -> np.ndarray:
    """Returns a column for each class, from classes or from the score of the second of two."""
    names, classes = list(class_names), len(class_names)
    if values.dtype.kind in "OUS":
        for name in set(map(str, values)):
            require_choice("predicted class", name, names)
        return np.eye(classes)[[names.index(str(value)) for value in values]]
    if (values != np.round(values)).any():
        if classes != 2:
            raise UserError(f"The predictions are no classes. Give a row of {classes} values for each window.")
        return np.stack([1 - values if values.min() >= 0 and values.max() <= 1 else 0 * values, values], axis=1)
    # Whole numbers are indices as in `data.y`, or names such as those of an array y with the values 1 and 2.
    found = np.unique(values := values.astype(int)).tolist()
    by_name = [names.index(str(value)) if str(value) in names else None for value in found]
    are_indices = found[0] >= 0 and found[-1] < classes
    if are_indices and (None in by_name or by_name == found):
        return np.eye(classes)[values]
    if not are_indices and None not in by_name:
        return _as_columns(values.astype(str), names)
    raise UserError(
        f"It is not clear which of the classes {', '.join(names)} the predictions {', '.join(map(str, found[:10]))} "
        "mean. Give the classes' names as text, or a column for each class."
    )
