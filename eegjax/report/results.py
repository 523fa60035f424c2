"""A run's results, and reading them from a work directory."""

import dataclasses
import html
import importlib.metadata
import platform
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from eegjax import __version__
from eegjax.errors import UserError
from eegjax.evaluation.verdict import caveats, target_in, verdict
from eegjax.files import read_stored_table, read_summary
from eegjax.report.summary import summary_text

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "mne", "numpy", "scipy", "tensorflow-datasets")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Results:
    """The scores and predictions of a finished run. Print it for the verdict.

    Attributes:
        summary: The contents of `results.json`. Its `statistics` hold the score, interval and p-value of the verdict.
        predictions: The contents of `predictions.csv`, with a row for each test window.
        workdir: The run's folder, or None if it had none.

    Examples:
        >>> data = eegjax.load_data(eegjax.load_config("quickstart"))
        >>> results = eegjax.evaluate("majority", data, protocol="loso")
        >>> print(results.scores.loc["window", "model", "mean"]["balanced_accuracy"].round(3))
        0.333
        >>> results.per_subject["balanced_accuracy"].round(3).tolist()
        [0.333, 0.333]
    """

    summary: dict[str, Any]
    predictions: pd.DataFrame
    workdir: Path | None
    _tables: dict[str, pd.DataFrame] | None = None  # For a run without files.

    @property
    def scores(self) -> pd.DataFrame:
        """Every score, indexed by level, by model or baseline, and by `mean`, `sd` or `pooled`."""
        models = {"model": self._test_scores(), **self.summary["baselines"]}
        keys = target_in(self.summary).scores
        rows = {
            (level, name, over): {key: value for key, value in levels[level][over].items() if key in keys}
            for level in models["model"]
            for name, levels in models.items()
            for over in ("mean", "sd", "pooled")
        }
        return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis(["level", "model", "over"])

    @property
    def per_subject(self) -> pd.DataFrame:
        """Each subject's scores per window."""
        return (
            pd.DataFrame(self._test_scores()["window"]["per_subject"]).set_index(["dataset", "subject"]).astype(float)
        )

    @property
    def history(self) -> pd.DataFrame:
        """The losses and validation score of each tested network in each epoch. It is empty for other models."""
        if self.workdir and (path := self.workdir / "history.csv").exists():
            return pd.read_csv(path)
        return (self._tables or {}).get("history", pd.DataFrame()).copy()

    def __repr__(self) -> str:
        return summary_text(self.summary)

    def _repr_html_(self) -> str:
        lines = "".join(
            f"<p>{html.escape(text)}</p>" for text in (*caveats(self.summary), *verdict(self.summary).splitlines())
        )
        return lines + (self.scores.to_html(float_format="{:z.3f}".format, na_rep="") if self.summary["scores"] else "")

    def _table(self, name: str) -> pd.DataFrame:
        return read_stored_table(self.workdir / f"{name}.csv") if self.workdir else (self._tables or {})[name]

    def _test_scores(self) -> dict[str, Any]:
        if self.summary["scores"] is None:
            raise UserError("The test labels are hidden, so there are no test scores. See summary['validation'].")
        return self.summary["scores"]


def load_results(workdir: str | Path) -> Results:
    """Returns the results of the finished run in a work directory. The data are not needed.

    Examples:
        >>> config = eegjax.load_config("quickstart")
        >>> config.model.name, config.protocol.name = "lda", "loso"
        >>> _ = eegjax.train_and_evaluate(config, "runs/example")
        >>> len(eegjax.load_results("runs/example").predictions)
        180
    """
    folder = Path(workdir).expanduser()
    summary, predictions = read_summary(folder), read_stored_table(folder / "predictions.csv")
    if not summary["class_names"]:  # Whole ratings would be read as the indices of classes.
        predictions = predictions.astype({"label": float, "prediction": float})
    return Results(summary, predictions, folder)


def environment() -> dict[str, Any]:
    """Returns the versions and devices that a run uses."""
    device = jax.devices()[0]
    return {
        "versions": {"python": platform.python_version(), "eegjax": __version__}
        | {name: importlib.metadata.version(name) for name in _PACKAGES},
        "device": {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()},
    }
