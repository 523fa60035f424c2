"""Each challenge's measure, for files of answers and a table of true labels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from datasets_tfds.eremus import CLASS_NAMES, NUM_NAMED_SUBJECTS
from eegjax.challenges.answers import classes_of, ids_of, read_answers, require_same_ids, require_unique
from eegjax.challenges.submissions import EREMUS_FILES
from eegjax.errors import UserError
from eegjax.evaluation.scores import confusion_matrices, score_matrices
from eegjax.readers.tables import read_table

_CLASSES = {"eremus_emotion": len(CLASS_NAMES), "eremus_identity": NUM_NAMED_SUBJECTS, "smile": 2}
_STRESS_LEVELS = 7
_TRIAL = ["subject", "session", "trial"]


def score_files(challenge: str, paths: Sequence[Path], truth: Path) -> dict[str, float]:
    """Returns the challenge's scores by name.

    Raises:
        UserError: For an id that is missing, repeated or unknown, or a value that is no class.
    """
    if challenge == "eegain":
        return _score_eegain(paths, truth)
    table = read_table(truth, required=["id", "label"])
    labels = classes_of(table, "label", count=_STRESS_LEVELS if challenge == "smile" else _CLASSES[challenge])
    true = pd.DataFrame({"id": ids_of(table, ["id"]), "label": labels.clip(upper=_CLASSES[challenge] - 1)})
    answers = read_answers(challenge, paths, count=_CLASSES[challenge])
    require_unique(true["id"], truth)
    require_unique(answers["id"], "the predictions")
    require_same_ids(answers["id"], true["id"], truth)
    rows = true.merge(answers, on="id")
    if challenge == "smile":
        scores = _scores(rows).iloc[0]
        return {"accuracy": scores["accuracy"], "F1": scores["f1"]}
    if challenge == "eremus_identity":
        return {"balanced accuracy": _scores(rows).iloc[0]["balanced_accuracy"]}

    if "subset" in table.frame:
        subsets = table.frame["subset"].str.lower()
        if (unknown := ~subsets.isin(EREMUS_FILES[challenge])).any():
            raise table.error(
                unknown.idxmax(), f"the subset is {subsets[unknown].iloc[0]!r}. Give test_trial or test_subject."
            )
        rows["subset"] = subsets.to_numpy()
    if set(rows["subset"]) != set(EREMUS_FILES[challenge]):
        raise UserError(
            "The measure is the mean of two test sets. Give both files under their official names, or add a column "
            f"'subset' to {truth.name} that says test_trial or test_subject in every row."
        )
    scores = _scores(rows, rows["subset"])["balanced_accuracy"]
    return {f"balanced accuracy on {name}": score for name, score in scores.items()} | {"mean of both": scores.mean()}


def _score_eegain(paths: Sequence[Path], truth: Path) -> dict[str, float]:
    table = read_table(truth, required=[*_TRIAL, "label"])
    keys = ["dataset", *_TRIAL] if "dataset" in table.frame else _TRIAL
    true = pd.DataFrame({"id": ids_of(table, keys), "label": classes_of(table, "label", count=None)})
    require_unique(true["id"], truth)
    parts = []
    for path in paths:
        own = read_table(path / "predictions.csv" if path.is_dir() else path, required=[*keys, "window", "prediction"])
        ids = {"id": keys, "window": [*keys, "window"], "person": keys[:-2]}
        parts.append(
            pd.DataFrame({name: ids_of(own, columns) for name, columns in ids.items()}).assign(
                prediction=classes_of(own, "prediction", count=None)
            )
        )
    answers = pd.concat(parts, ignore_index=True)
    require_unique(answers["window"], f"the predictions ({'/'.join(keys)}/window)")
    require_same_ids(answers["id"], true["id"], truth)
    rows = answers.merge(true, on="id")
    per_subject, pooled = _scores(rows, rows["person"]).mean(), _scores(rows).iloc[0]
    return {
        f"{title}, {over}": scores[measure]
        for over, scores in {
            "mean over subjects (person-dependent)": per_subject,
            "pooled (person-independent)": pooled,
        }.items()
        for measure, title in {"accuracy": "accuracy", "weighted_f1": "weighted F1"}.items()
    }


def _scores(rows: pd.DataFrame, groups: pd.Series | None = None) -> pd.DataFrame:
    indices, names = (np.zeros(len(rows), int), ["all"]) if groups is None else groups.factorize()
    answers = np.eye(max(rows["label"].max(), rows["prediction"].max(), 1) + 1)[rows["prediction"].to_numpy()]
    return score_matrices(confusion_matrices(indices, rows["label"].to_numpy(), answers)).set_axis(names)
