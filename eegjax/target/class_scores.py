"""The scores of predicted classes: per subject, their mean and SD over subjects, and over all rows pooled."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from eegjax import metrics
from eegjax.compiling import jit
from eegjax.target.interface import Scores

_from_confusions = jit(jax.vmap(metrics.from_confusion))


def confusion_matrices(
    groups: np.ndarray, labels: np.ndarray, answers: Float[np.ndarray, "row class"]
) -> Float[np.ndarray, "group class class"]:
    """Returns each group's confusion matrix. `answers` are one-hot predictions or class probabilities."""
    matrices = np.zeros((groups.max() + 1, answers.shape[1], answers.shape[1]), answers.dtype)
    np.add.at(matrices, (groups, labels), answers)
    return matrices


def score_matrices(matrices: Float[np.ndarray, "group class class"]) -> pd.DataFrame:
    """Returns a row of scores for each confusion matrix."""
    table = pd.DataFrame(jax.device_get(_from_confusions(padded(matrices.astype(np.float32)))))
    return table[list(metrics.CONFUSION_SCORES)].iloc[: len(matrices)].astype(float)


def padded(array: np.ndarray) -> np.ndarray:
    """Pads with rows of zeros to a power of two, so that few shapes are compiled."""
    size = 2 ** max(len(array).bit_length(), 10)
    return np.pad(array, [(0, size - len(array)), *[(0, 0)] * (array.ndim - 1)])


def summarize(
    predictions: pd.DataFrame,
    answers: Float[np.ndarray, "row class"],
    probabilities: np.ndarray | None,
    *,
    within_people: bool,
) -> Scores:
    """Returns the scores of a table of windows or trials. Without probabilities, there is no area under the curve."""
    labels = predictions["label"].to_numpy()
    subjects, ids = pd.MultiIndex.from_frame(predictions[["dataset", "subject"]]).factorize()
    matrices = confusion_matrices(subjects, labels, answers)
    pooled_matrix = matrices.sum(0)
    equal_people = (matrices / matrices.sum((1, 2), keepdims=True)).sum(0)
    all_matrices = np.concatenate([matrices, pooled_matrix[None], equal_people[None]])
    table, has_choice = score_matrices(all_matrices), all_matrices.any(2).sum(1) > 1
    table.loc[~has_choice, ["balanced_accuracy", "kappa", "matthews"]] = np.nan
    if probabilities is not None:
        masks = [*(subjects == subject for subject in range(len(ids))), np.ones(len(labels), bool)]
        arrays_of = ([padded(array[mask]) for array in (labels, probabilities, mask)] for mask in masks)
        table["roc_auc"] = [float(metrics.roc_auc(*arrays, where=real)) for *arrays, real in arrays_of] + [np.nan]
    per_subject = table.iloc[:-2]
    if within_people and has_choice[:-2].any():
        counted = per_subject[has_choice[:-2]]
        mean, sd = counted.mean(), counted.std()
    else:  # A person with one class has only an accuracy, so the scores are pooled with equal weight per person.
        counted = per_subject
        mean, sd = table.iloc[-1], counted.std().where(table.columns == "accuracy")
    return {
        "per_subject": [
            {"dataset": dataset, "subject": subject, "count": int(count), **scores}
            for (dataset, subject), count, scores in zip(
                ids, np.bincount(subjects), per_subject.to_dict("records"), strict=True
            )
        ],
        "mean": mean.to_dict(),
        "sd": sd.to_dict(),
        "subjects_in_mean": len(counted),
        "pooled": {"count": len(labels), **table.iloc[-2].to_dict(), "confusion_matrix": pooled_matrix.tolist()},
        **{
            f"per_{column}": _pooled_within(predictions[column], labels, answers)
            for column in ("dataset", "subset")
            if column in predictions and predictions[column].nunique() > 1
        },
    }


def _pooled_within(groups: pd.Series, labels: np.ndarray, answers: np.ndarray) -> dict[str, Scores]:
    indices, names = groups.factorize()
    matrices = confusion_matrices(indices, labels, answers)
    rows = zip(names, np.bincount(indices), score_matrices(matrices).to_dict("records"), matrices, strict=True)
    return {
        name: {"count": int(count), **scores, "confusion_matrix": matrix.tolist()}
        for name, count, scores, matrix in rows
    }
