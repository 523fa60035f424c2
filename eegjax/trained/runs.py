"""The models that a work directory or a file holds."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from eegjax.errors import UserError
from eegjax.files import read_summary
from eegjax.trained.description import require_weights
from eegjax.trained.model import TrainedModel
from eegjax.trained.storage import read_archive
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.member import Learned

CHECKPOINTS, FINAL_MODEL = "checkpoints", "model.npz"


def load_model(path: str | Path, *, fold: int | str | None = None) -> TrainedModel:
    """Returns a saved model, or one from a work directory. Nothing is unpickled.

    Args:
        fold: A fold's number, from 1, or its name. Without it: the final model if there is one, or else the average of
            all folds' models, which has seen every fold's test data.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise UserError(f"There is no {path}. Give a run's work directory, or a saved model.")
    if fold is not None and path.is_file():
        raise UserError(f"{path} is one saved model, and has no folds. Leave out the fold, or give a work directory.")
    if fold is None and (path.is_file() or (path / FINAL_MODEL).exists()):
        return TrainedModel(*read_archive(path if path.is_file() else path / FINAL_MODEL))
    summary = read_summary(path)
    folds = [own for own in summary["folds"] if fold is None or str(fold) in (str(own["fold"]), own["name"])]
    if not folds:
        raise UserError(
            f"{path} has no fold {fold!r}. Give a number from 1 to {len(summary['folds'])}, or a fold's name."
        )
    return model_of_folds(summary, folds, Checkpoints(path / CHECKPOINTS).learned)


def model_of_folds(
    summary: dict[str, Any], folds: Sequence[dict[str, Any]], learned_by: Callable[[list[str]], list[Learned]]
) -> TrainedModel:
    """Returns the average of these entries of `results.json`, given what their members learned, by name."""
    require_weights(summary)
    if not (models := [own for fold in folds for own in fold["models"]]):
        raise UserError(f"The model of {folds[0]['name']} diverged. Lower train.learning_rate, or choose another fold.")
    total = sum(own["weight"] for own in models)
    entries = [
        summary["candidates"][own["candidate"]] | {"weight": own["weight"] / total, "learned": learned}
        for own, learned in zip(models, learned_by([own["member"] for own in models]), strict=True)
    ]
    return TrainedModel(summary, entries)
