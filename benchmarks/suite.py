"""The default against the usual pipelines on nine real tasks, on the same windows and folds.

python benchmarks/suite.py DIR [--tasks 1 3] [--manifest trials.csv --protocol loso]
python benchmarks/suite.py DIR --parts      # what each kind of features adds
python benchmarks/suite.py DIR --adaptation # with uneven classes, and with a short calibration

DIR holds the folders eegmat, sam40, eegmmidb and ssvep_exo, each with its recordings and a manifest but the first.
Scores are the pooled balanced accuracy per window.
"""

import argparse
import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import scipy.signal
from ml_collections import ConfigDict
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.pipeline import make_pipeline

import eegjax
from eegjax.cli.runtime import set_up_jax
from eegjax.config import resolve
from eegjax.data.windows import read_windows
from eegjax.experiment.plan import make_plan
from eegjax.methods.experts.weighing import TrainingSet
from eegjax.methods.store import Store
from eegjax.models.experts import Kinds
from eegjax.models.spectral import BANDS


class Task(NamedTuple):
    title: str
    config: str
    source: str
    protocol: str

    def config_for(self, folder: Path, **model: object) -> ConfigDict:
        config = eegjax.load_config(self.config)
        config.data.source, config.protocol.name = str(folder / self.source), self.protocol
        config.model.update(model)
        return config


TASKS = [
    Task("Arithmetic, new person", "eegmat_loso", "eegmat", "loso"),
    Task("Identity", "eegmat_identity", "eegmat", "trial_kfold"),
    Task("Stress task, new person", "folder_loso", "sam40", "loso"),
    Task("Stress task, same person", "folder_loto", "sam40", "trial_kfold"),
    Task("Imagery, new person", "folder_loso", "eegmmidb", "loso"),
    Task("Imagery, new run", "folder_loto", "eegmmidb", "cross_session"),
    Task("Identity, new run", "folder_identity", "eegmmidb", "cross_session"),
    Task("Flicker, new person", "folder_loso", "ssvep_exo", "loso"),
    Task("Flicker, new run", "folder_loto", "ssvep_exo", "cross_session"),
]


class Windowed(NamedTuple):
    """A task's windows, and each fold's training and test windows."""

    x: np.ndarray
    y: np.ndarray
    sessions: np.ndarray
    trials: np.ndarray
    folds: list[tuple[np.ndarray, np.ndarray]]
    sfreq: float

    @classmethod
    def of(cls, config: ConfigDict) -> "Windowed":
        plan = make_plan(resolve(config))
        trials, windowing = plan.study.trials, plan.study.windowing
        windows = windowing.cut(trials, np.arange(len(trials)))
        rows = windows.rows
        folds = [tuple(np.flatnonzero(np.isin(rows, side)) for side in (fold.train, fold.test)) for fold in plan.folds]
        x, labels = read_windows(trials, windows, windowing.length), trials.table["label"].to_numpy()
        return cls(x.astype(float), labels[rows], plan.study.design.groups["session"][rows], rows, folds, trials.sfreq)


def log_power(x: np.ndarray, sfreq: float, bands: list[tuple[float, float]]) -> np.ndarray:
    frequencies, power = scipy.signal.periodogram(x, sfreq, window="hann")
    inside = [(frequencies >= low) & (frequencies < high) for low, high in bands]
    return np.log(np.stack([power[..., band].mean(-1) for band in inside if band.any()], axis=-1) + 1e-12)


def usual_pipelines() -> dict[str, tuple[Callable[[np.ndarray, float], np.ndarray], BaseEstimator]]:
    """Returns each pipeline's features, which have nothing to fit, and its classifier."""
    lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")

    def rhythms(x: np.ndarray, sfreq: float) -> np.ndarray:
        sections = scipy.signal.butter(4, (8, 30), "bandpass", fs=sfreq, output="sos")
        return Covariances("oas").transform(scipy.signal.sosfiltfilt(sections, x))

    def spectrum(x: np.ndarray, sfreq: float) -> np.ndarray:
        return log_power(x, sfreq, [(low, low + 0.5) for low in np.arange(1, 45, 0.5)]).mean(1)

    return {
        "Band power": (lambda x, sfreq: log_power(x, sfreq, list(BANDS)).reshape(len(x), -1), lda),
        "Tangent": (
            lambda x, sfreq: Covariances("oas").transform(x),
            make_pipeline(TangentSpace(), LogisticRegression(max_iter=1000)),
        ),
        "CSP": (rhythms, make_pipeline(CSP(6), LinearDiscriminantAnalysis())),
        "Spectrum": (spectrum, lda),
    }


def usual_score(data: Windowed, features: Callable[..., np.ndarray], classifier: BaseEstimator) -> float:
    x = features(data.x, data.sfreq)

    def predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        return clone(classifier).fit(x[train], data.y[train]).predict(x[test])

    found = joblib.Parallel(-1)(joblib.delayed(predict)(*fold) for fold in data.folds)
    return balanced_accuracy_score(np.concatenate([data.y[test] for _, test in data.folds]), np.concatenate(found))


def our_score(config: ConfigDict) -> float:
    with tempfile.TemporaryDirectory() as workdir, mock.patch("eegjax.experiment.run.report_run"):
        predictions = eegjax.train_and_evaluate(config, workdir).predictions
    return balanced_accuracy_score(predictions["label"], predictions["prediction"])


def timed(score: Callable[..., float], *arguments: object) -> tuple[float, float]:
    started = time.perf_counter()
    try:
        return score(*arguments), time.perf_counter() - started
    except (eegjax.UserError, ValueError):  # Such as adaptation to a diagnosis, or CSP of one channel.
        return np.nan, np.nan


def comparison(task: Task, folder: Path, models: list[str]) -> dict[str, tuple[float, float]]:
    data = Windowed.of(task.config_for(folder))  # This also fills the cache of preprocessed trials for all.
    row = {name: timed(our_score, task.config_for(folder, name=name)) for name in models}
    if task.protocol == "loso" and "experts" in models:
        row["With `model.adapt`"] = timed(our_score, task.config_for(folder, adapt=True))
    return row | {name: timed(usual_score, data, *pipeline) for name, pipeline in usual_pipelines().items()}


def parts(task: Task, folder: Path) -> dict[str, tuple[float, float]]:
    """Scores each kind alone, and all without it. The regressions are solved once, and only weighed anew."""
    plan, sets, finish = make_plan(resolve(task.config_for(folder))), [], TrainingSet.finish
    with mock.patch.object(TrainingSet, "finish", lambda training: sets.append(training) or finish(training)):
        Store().fit(plan.method, plan.study, plan.members[: len(plan.folds)])
    trials, windowing = plan.study.trials, plan.study.windowing
    rows = windowing.cut(trials, np.concatenate([training.fold.test for training in sets])).rows
    experts, row = [training.experts for training in sets], {}
    for name in Kinds._fields:
        for alone in (True, False):
            for training, solved in zip(sets, experts, strict=True):
                training.experts = [expert for expert in solved if (expert.kind == name) == alone]
            found = np.concatenate([next(training.finish()).test_logits for training in sets]).argmax(1)
            score = balanced_accuracy_score(trials.table["label"][rows], found)
            row[f"{'Only' if alone else 'Without'} {name.replace('_', ' ')}"] = score, np.nan
    return row


def references(
    data: Windowed, session: np.ndarray, generator: np.random.Generator
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yields ways to calibrate to one session's windows: a name, the reference, and the windows to test on."""
    yield "Whole session", session, session
    classes = np.unique(data.y[session])
    for common in classes:
        # Each other class is thinned, so that the common one has 80% of the windows.
        kept = (data.y[session] == common).sum() // 4 // (len(classes) - 1)
        rare = [generator.permutation(session[data.y[session] == other])[:kept] for other in classes if other != common]
        yield "Classes 80 to 20", *[np.concatenate([session[data.y[session] == common], *rare])] * 2
    for count in (6, 15):  # The first windows of each class, as if recorded for the purpose.
        first = np.concatenate([session[data.y[session] == label][: count // len(classes)] for label in classes])
        yield f"Calibration of about {2 * count} s", first, np.setdiff1d(session, first)
    first = session[data.y[session] == classes[0]][:15]
    yield "Calibration of one class", first, np.setdiff1d(session, first)


def adaptation(task: Task, folder: Path) -> dict[str, tuple[float, float]]:
    """Uses each fold's saved model on its new person, as a user would."""
    if task.protocol != "loso":
        return {}
    data, generator, found = Windowed.of(task.config_for(folder)), np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as workdir, mock.patch("eegjax.experiment.run.report_run"):
        eegjax.train_and_evaluate(task.config_for(folder, adapt=True), workdir)
        for number, (_, test) in enumerate(data.folds, start=1):
            model = eegjax.load_model(workdir, fold=number)
            for session in np.unique(data.sessions[test]):
                for name, reference, tested in references(data, test[data.sessions[test] == session], generator):
                    answers = model.calibrate(data.x[reference]).predict_proba(data.x[tested]).argmax(1)
                    labels = data.y[tested]
                    # Each case counts alone, or leaning to the common class would hide in the pooled score.
                    recalls = [np.mean(answers[labels == label] == label) for label in np.unique(labels)]
                    found.setdefault(name, []).append(np.mean(recalls))
    return {name: (np.mean(scores), np.nan) for name, scores in found.items()}


def print_table(rows: dict[str, dict[str, tuple[float, float]]]) -> None:
    scores, seconds = (
        pd.DataFrame({task: {key: cell[part] for key, cell in row.items()} for task, row in rows.items() if row}).T
        for part in (0, 1)
    )
    scores.loc["Mean"], seconds.loc["Mean"] = scores.mean(), seconds.mean()
    print("| Task |", " | ".join(scores.columns), "|\n" + "|---" * (len(scores.columns) + 1) + "|")
    for task in scores.index:
        cells = (
            "" if np.isnan(score) else f"{score:.3f}" + ("" if np.isnan(duration) else f" ({duration:.0f} s)")
            for score, duration in zip(scores.loc[task], seconds.loc[task], strict=True)
        )
        print(f"| {task} |", " | ".join(cells), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", help="holds the four recording sets")
    parser.add_argument("--tasks", type=int, nargs="+", choices=range(1, 10), help="by their rows; default: all")
    parser.add_argument("--models", nargs="+", default=["experts", "recipe"])
    parser.add_argument("--manifest", type=Path, action="append", default=[], help="a task of your own")
    parser.add_argument("--protocol", default="loso", help="for those; default: loso")
    parser.add_argument("--parts", action="store_true")
    parser.add_argument("--adaptation", action="store_true")
    arguments = parser.parse_args()
    tasks = [TASKS[number - 1] for number in arguments.tasks or range(1, 10)] if arguments.folder else []
    tasks += [Task(str(path), "folder_loso", str(path.absolute()), arguments.protocol) for path in arguments.manifest]
    if not tasks:
        parser.error("give the folder of the recording sets, or --manifest")
    set_up_jax()
    folder, rows = arguments.folder or Path(), {}
    for task in tasks:
        with contextlib.redirect_stderr(io.StringIO()):  # The notes on the data would repeat for each model.
            if arguments.parts or arguments.adaptation:
                rows[task.title] = (parts if arguments.parts else adaptation)(task, folder)
            else:
                rows[task.title] = comparison(task, folder, arguments.models)
    print_table(rows)


if __name__ == "__main__":
    main()
