"""The models that a work directory or a file holds."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegjax.data.seen import Seen, trial_digests
from eegjax.data.trials import ARRAYS, ID_COLUMNS
from eegjax.errors import UserError
from eegjax.files import read_stored_table, read_summary
from eegjax.methods.method import Learned
from eegjax.methods.store import Store
from eegjax.trained.description import require_weights
from eegjax.trained.model import TrainedModel
from eegjax.trained.storage import read_archive

CHECKPOINTS, FINAL_MODEL = "checkpoints", "model.npz"


def load_model(path: str | Path, *, fold: int | str | None = None, allow_pickle: bool = False) -> TrainedModel:
    """Returns a saved model, or one from a work directory.

    Args:
        fold: A fold's number, from 1, or its name. Without it: the final model if there is one, or else the average of
            all folds' models, which has seen every fold's test data.
        allow_pickle: Whether to load a scikit-learn estimator. It is a pickle, which can run any code.

    Examples:
        >>> config = eegjax.load_config("quickstart")
        >>> config.model.name, config.protocol.name = "lda", "loso"
        >>> _ = eegjax.train_and_evaluate(config, "runs/example")
        >>> eegjax.load_model("runs/example", fold=1).save("first.npz")
        >>> eegjax.load_model("first.npz").class_names
        ['negative', 'neutral', 'positive']
    """
    model = _load(path := Path(path).expanduser(), fold)
    if not allow_pickle and any(part.entry().get("pickled") for part in model._predictors):
        raise UserError(
            f"{path} holds a pickled scikit-learn estimator, which can run any code. If you trust it, load it in "
            "Python with load_model(..., allow_pickle=True)."
        )
    return model


def _load(path: Path, fold: int | str | None) -> TrainedModel:
    if not path.exists():
        raise UserError(f"There is no {path}. Give a run's work directory, or a saved model.")
    if fold is not None and path.is_file():
        raise UserError(f"{path} is one saved model, and has no folds. Leave out the fold, or give a work directory.")
    if fold is None and (path.is_file() or (path / FINAL_MODEL).exists()):
        return TrainedModel(*read_archive(path if path.is_file() else path / FINAL_MODEL))
    summary = read_summary(path)
    folds = [entry for entry in summary["folds"] if fold is None or str(fold) in (str(entry["fold"]), entry["name"])]
    if not folds:
        raise UserError(
            f"{path} has no fold {fold!r}. Give a number from 1 to {len(summary['folds'])}, or a fold's name."
        )
    records = _seen_by_folds(path, summary, folds)
    return _model_in(path, summary, folds, functools.reduce(Seen.__or__, records))


def saved_models(path: Path) -> list[tuple[Seen, Callable[[], Any]]]:
    """Returns what each model of a file or folder has seen, and a function that loads it. A final one is first."""
    found: list[tuple[Seen, Callable[[], Any]]] = []
    if path.is_file() or (path / FINAL_MODEL).exists():
        final = load_model(path)
        found.append((Seen.from_stored(final._description["seen"]), lambda: final))
    if not found or (path / "results.json").exists():
        summary = read_summary(path)
        folds = [fold for fold in summary["folds"] if fold["models"]]
        for fold, seen in zip(folds, _seen_by_folds(path, summary, folds), strict=True):
            found.append((seen, functools.partial(_model_in, path, summary, [fold], seen)))
    return found


def seen_in_run(summary: dict[str, Any], digests: pd.DataFrame, sides: Sequence[str] | pd.Series) -> Seen:
    """Returns the record of a model with these trials on these sides, and of what its run started from."""
    tested = np.asarray(sides) == "test"
    inherited = Seen.from_stored(summary["start"]["seen"]) if "start" in summary else Seen()
    if summary["config"]["data"]["dataset"] == ARRAYS:  # They could be anybody's recordings, under other ids.
        inherited |= Seen(complete=False)
    return inherited | Seen.of(digests[~tested], digests[tested])


def _seen_by_folds(path: Path, summary: dict[str, Any], folds: Sequence[dict[str, Any]]) -> list[Seen]:
    if not (path / "folds.csv").exists():
        return [Seen(complete=False)] * len(folds)
    sides = read_stored_table(path / "folds.csv")
    # The first release has no design.csv.
    table = (
        read_stored_table(path / "design.csv") if (path / "design.csv").exists() else sides.drop_duplicates(ID_COLUMNS)
    )
    digests, places = trial_digests(table, summary["config"]["data"]["source"]), sides.groupby("fold").indices
    rows = pd.MultiIndex.from_frame(table[ID_COLUMNS]).get_indexer(pd.MultiIndex.from_frame(sides[ID_COLUMNS]))
    of_folds = (places[fold["fold"]] for fold in folds)
    return [seen_in_run(summary, digests.iloc[rows[listed]], sides["side"].iloc[listed]) for listed in of_folds]


def _model_in(path: Path, summary: dict[str, Any], folds: Sequence[dict[str, Any]], seen: Seen) -> TrainedModel:
    return model_of_folds(summary | {"seen": seen.to_stored()}, folds, Store(path / CHECKPOINTS).learned)


def model_of_folds(
    summary: dict[str, Any], folds: Sequence[dict[str, Any]], learned_by: Callable[[list[str]], list[Learned]]
) -> TrainedModel:
    """Returns the average of these entries of `results.json`, given what their members learned, by name."""
    require_weights(summary)
    if not (models := [model for fold in folds for model in fold["models"]]):
        raise UserError(f"The model of {folds[0]['name']} diverged. Lower train.learning_rate, or choose another fold.")
    total = sum(model["weight"] for model in models)
    entries = [
        summary["candidates"][model["candidate"]] | {"weight": model["weight"] / total, "learned": learned}
        for model, learned in zip(models, learned_by([model["member"] for model in models]), strict=True)
    ]
    return TrainedModel(summary, entries)
