"""The scores of predicted numbers: per subject, their mean and SD over subjects, and over all rows pooled."""

import jax
import numpy as np
import pandas as pd

from eegjax import metrics
from eegjax.target.class_scores import padded
from eegjax.target.interface import Scores

_NEED_SPREAD = ["r2", "pearson", "spearman", "concordance"]


def summarize(predictions: pd.DataFrame, *, within_people: bool) -> Scores:
    """Returns the scores of a table of windows or trials."""
    people = predictions.groupby(["dataset", "subject"], sort=False)
    per_subject = pd.DataFrame([_scores(rows) for _, rows in people])
    has_spread = (people["label"].nunique() > 1).to_numpy()
    if within_people and has_spread.any():
        # A constant prediction has no correlation. Leaving such people out would flatter the mean, so it counts as 0.
        counted = per_subject[has_spread].fillna(0)
        mean, sd = counted.mean().to_dict(), counted.std()
    else:  # A person with one rating has only errors, so the scores are pooled with equal weight per person.
        counted = per_subject
        mean, sd = _scores(predictions, 1 / people["label"].transform("size").to_numpy()), counted.std()
        sd[_NEED_SPREAD] = np.nan
    ids = people.size().rename("count").reset_index()
    return {
        "per_subject": ids.join(per_subject).to_dict("records"),
        "mean": mean,
        "sd": sd.to_dict(),
        "subjects_in_mean": len(counted),
        "pooled": {"count": len(predictions), **_scores(predictions)},
        **{
            f"per_{column}": {
                name: {"count": len(rows), **_scores(rows)} for name, rows in predictions.groupby(column, sort=False)
            }
            for column in ("dataset", "subset")
            if column in predictions and predictions[column].nunique() > 1
        },
    }


def _scores(rows: pd.DataFrame, weights: np.ndarray | float = 1.0) -> dict[str, float]:
    # No score changes if both move together, and near 0 they keep their digits in float32.
    labels, predictions = (rows[["label", "prediction"]].to_numpy(float) - rows["label"].iloc[0]).T
    arrays = (padded(array.astype(np.float32)) for array in (labels, predictions, weights * np.ones(len(rows))))
    scores = jax.device_get(metrics.number_scores(*arrays))
    undefined = () if np.ptp(labels) else _NEED_SPREAD
    return {name: np.nan if name in undefined else float(scores[name]) for name in metrics.NUMBER_SCORES}
