"""A scikit-learn estimator of `(window, channel, time)` as a method, with its folds on all cores."""

import dataclasses
import pickle
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import joblib
import numpy as np

from eegjax.data.exposure import Exposure
from eegjax.data.seen import Seen
from eegjax.data.trials import Note
from eegjax.data.windows import Windows, read_windows
from eegjax.errors import UserError, explaining
from eegjax.methods.estimator_fit import Fit, fit_fold, logits_from
from eegjax.methods.method import Fitted, Learned, Logits, Member, Method, Study
from eegjax.methods.store import Store
from eegjax.models.code_digest import code_digest
from eegjax.progress import progress_bar
from eegjax.splits import Fold
from eegjax.splits.given import wants_groups

_TRIAL_WINDOWS = 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimator(Method):
    """Its `options` are given to `set_params`. What it learns is the pickled estimator.

    Attributes:
        mixes_windows: Whether a window's prediction depends on the others that are predicted with it.
    """

    estimator: Any = None
    mixes_windows: bool = False

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        """Tries the estimator on training windows of one fold: on a few, and if that fails on all."""
        labels = study.trials.table["label"].to_numpy()
        fold = max(folds[:_TRIAL_WINDOWS], key=lambda fold: len(np.unique(labels[fold.train])))
        windows = study.windowing.cut(study.trials, fold.train)
        few = windows.select(np.sort(np.random.default_rng(0).permutation(len(windows))[:_TRIAL_WINDOWS]))
        try:
            mixes = self._mixes_windows(study, fold, few)
        except UserError:
            mixes = self._mixes_windows(study, fold, windows)
        return dataclasses.replace(self, mixes_windows=mixes), []

    def reads(self, study: Study, fold: Fold) -> Exposure:
        # Cloning forgets what an estimator has learned, unless it is frozen.
        parts = [self.estimator, *getattr(self.estimator, "get_params", dict)().values()]
        seen = Seen(complete=not any(type(part).__name__ == "FrozenEstimator" for part in parts))
        return Exposure(
            labelled=fold.labelled, unlabelled=fold.test if self.mixes_windows else fold.test[:0], seen=seen
        )

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        trials, windowing, waiting = study.trials, study.windowing, store.unfinished(members)

        def task(member: Member) -> Any:
            fold = member.fold
            train, *held_out = (windowing.cut(trials, rows) for rows in (fold.train, fold.validation, fold.test))
            sides = [read_windows(trials, side, windowing.length) for side in held_out]
            return self._task(study, member, train, sides, keep=store.wants_models)

        # Each fold's windows are read only when a worker is about to be free, and are not kept in shared memory.
        workers = max(min(joblib.cpu_count(), len(waiting)), 1)
        parallel = joblib.Parallel(workers, return_as="generator", pre_dispatch="n_jobs", batch_size=1, max_nbytes=None)
        with progress_bar(f"Fitting {len(members)} x {self.name}", at_once=True) as progress:
            fits = parallel(map(task, waiting))
            try:
                for number, (member, fit) in enumerate(zip(waiting, fits, strict=True), start=1):
                    yield self._as_fitted(member, fit)
                    progress(number, len(waiting))
            finally:
                with warnings.catch_warnings(action="ignore"):  # After an interruption, joblib warns of unused work.
                    fits.close()

    def predict(self, learned: Learned, x: np.ndarray, reference: np.ndarray | None = None) -> Logits:
        return logits_from(pickle.loads(learned["pickle"].tobytes()), x, int(learned["classes"]))

    def described(self) -> dict[str, Any]:
        return {"pickled": True}

    def fingerprint(self) -> dict[str, Any]:
        return {"code": code_digest(self._unfitted(0))}

    def _unfitted(self, seed: int) -> Any:
        """Returns a clone, in which each `random_state` that is unset is the seed."""
        from sklearn.base import clone

        estimator = clone(self.estimator, safe=False)
        if self.options:
            estimator.set_params(**self.options)
        for name, value in getattr(estimator, "get_params", dict)().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                estimator.set_params(**{name: seed})
        return estimator

    def _task(self, study: Study, member: Member, train: Windows, held_out: list[np.ndarray], *, keep: bool) -> Any:
        trials, fold, params = study.trials, member.fold, {}
        if wants_groups(getattr(self.estimator, "cv", None)):  # A search of its own leaves out what ours would.
            levels = (groups[train.rows] for groups in fold.inner.values())
            params["groups"] = next((groups for groups in levels if len(set(groups)) > 1), train.rows)
        x, y = read_windows(trials, train, study.windowing.length), fold.labels_in(trials.table)[train.rows]
        with explaining(failure := f"The estimator {self.name} fails on {fold.name}"):
            estimator = self._unfitted(int(member.key_data[0]))
        return (
            fit_fold,
            (estimator, x, y, held_out),
            {"classes": trials.target.num_outputs, "keep": keep, "failure": failure, **params},
        )

    def _mixes_windows(self, study: Study, fold: Fold, train: Windows) -> bool:
        x = read_windows(study.trials, train.select(slice(_TRIAL_WINDOWS)), study.windowing.length)
        half = len(x) // 2 + 1
        changed = np.concatenate([x[:half], 3 * x[half:, ::-1]])
        function, arguments, params = self._task(study, Member(fold, 0), train, [x, x, changed], keep=False)
        first, again, other = (logits[:half] for logits in function(*arguments, **params).logits)
        # One that answers at random shows nothing.
        return np.allclose(first, again, atol=1e-4, equal_nan=True) and not np.allclose(
            first, other, atol=1e-4, equal_nan=True
        )

    def _as_fitted(self, member: Member, fit: Fit) -> Fitted:
        validation, test = fit.logits
        learned = (
            {"pickle": np.frombuffer(fit.pickle, np.uint8), "classes": np.array(test.shape[1])} if fit.pickle else {}
        )
        notes = [Note("warning", f"{self.name} warns: {kind}: {text}") for kind, text in fit.warned]
        return Fitted(member.name, validation, test, learned, notes=notes)
