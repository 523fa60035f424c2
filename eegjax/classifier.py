"""eegjax's models as a scikit-learn classifier and regressor."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from eegjax.config import MIN_EPOCH_STEPS, OWN_DATA_TRAINING, config_with
from eegjax.errors import UserError
from eegjax.experiment.arrays import fit_arrays
from eegjax.readers.in_memory import as_windows
from eegjax.trained import TrainedModel

# The arguments are checked under the names of their config keys, which the messages and the manual use.
_KEYS = {name: f"train.{name}" for name in ("epochs", "batch_size", "learning_rate", "weight_decay", "balance_classes")}
_KEYS |= {"dropout_rate": "model.dropout_rate", "validation_fraction": "protocol.validation_fraction"}
_PLAIN = {"train.min_epoch_steps": MIN_EPOCH_STEPS}


class _EEGEstimator(BaseEstimator):
    """What the classifier and the regressor share. `_task` has the config keys in which they differ."""

    _task: ClassVar[dict[str, str]]

    @property
    def n_features_in_(self) -> int:
        """The number of channels, which is `X.shape[1]` of an array. It is absent before `fit`."""
        check_is_fitted(self)  # Its error is an AttributeError too.
        return len(self.model_.ch_names)

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Trains the model. With `groups`, such as people or trials, validation holds out whole groups."""
        (model,) = self._train(X, self._checked(y), [np.arange(len(y))], groups)
        return self._adopt(model, y)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _checked(self, y: Any) -> Any:
        return y

    def _adopt(self, model: TrainedModel, y: Any) -> Self:
        self.model_ = model
        return self

    def _train(self, X: Any, y: Any, training_sets: Sequence[np.ndarray], groups: Any) -> list[TrainedModel]:
        if (seed := self.random_state) is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        keys = {name: key for name, key in _KEYS.items() if hasattr(self, name)}
        values = {key: getattr(self, name) for name, key in keys.items()}
        values |= {"seed": seed, "model.name": self.model, "model.options": dict(self.options or {})}
        values |= {"train.cosine_half_period": self.epochs} | (_PLAIN if self.plain else OWN_DATA_TRAINING)
        config, defaults = config_with(values | self._task), EEGClassifier()
        given = [key for name, key in keys.items() if config[key] != getattr(defaults, name)]
        windows = as_windows(X, ch_names=self.ch_names, sfreq=self.sfreq)
        return fit_arrays(config, given, windows, y, training_sets, groups)


class EEGClassifier(ClassifierMixin, _EEGEstimator):
    """Classifies windows, given as `mne.Epochs` or as an array of `(window, channel, time)`. It does not filter them.

    Args:
        model: Any value of `model.name`, such as "eegnet", "recipe" or a Linen class.
        sfreq: The rate of an array, in Hz.
        ch_names: The channels of an array, which TSception needs; or those to take from Epochs.
        epochs: The passes over the windows. A small set is gone through several times in each.
        batch_size: The windows in one step.
        learning_rate: Adam's rate at the start. It falls to 0 with the last epoch.
        weight_decay: The share of each weight that is added to its gradient.
        dropout_rate: By default the model's own.
        balance_classes: Whether to weight the classes equally.
        validation_fraction: The share of the windows, or of `groups`, that chooses the epoch. With 0 the last counts.
        plain: Whether to train a network without the whitening, augmentation, steps and sizes that suit your own data.
        options: Further arguments of the model's constructor.
        random_state: Decides the validation set, the initial weights, the order of batches and dropout.

    Attributes:
        classes_: The sorted labels.
        model_: The `TrainedModel`, which can be saved, exported and fine-tuned.

    Examples:
        >>> data = eegjax.load_data(eegjax.load_config("quickstart"))
        >>> train, test = data.splits("loso")[0]
        >>> classifier = eegjax.EEGClassifier("lda", sfreq=data.sfreq).fit(data.X[train], data.y[train])
        >>> classifier.predict_proba(data.X[test]).shape
        (90, 3)
    """

    plain = True  # For an earlier release's pickle, which lacks it and keeps its way of training.
    _task: ClassVar[dict[str, str]] = {"train.select_by": "balanced_accuracy"}

    def __init__(
        self,
        model: Any = "eegnet",
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        epochs: int = 30,
        batch_size: int = 32,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        dropout_rate: float | None = None,
        balance_classes: bool = False,
        validation_fraction: float = 0.2,
        plain: bool = False,
        options: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.dropout_rate = dropout_rate
        self.balance_classes = balance_classes
        self.validation_fraction = validation_fraction
        self.plain = plain
        self.options = options
        self.random_state = random_state

    def predict_proba(self, X: Any) -> np.ndarray:
        """Returns each window's probabilities, in the order of `classes_`."""
        check_is_fitted(self)
        return self.model_.predict_proba(X)

    def predict(self, X: Any) -> np.ndarray:
        """Returns each window's class."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def _checked(self, y: Any) -> Any:
        check_classification_targets(y)
        return y

    def _adopt(self, model: TrainedModel, y: Any) -> Self:
        self.classes_ = np.unique(y)
        return super()._adopt(model, y)


class EEGRegressor(RegressorMixin, _EEGEstimator):
    """Predicts a number for each window, in the units of `y`. The arguments are those of `EEGClassifier`.

    Attributes:
        model_: The `TrainedModel`, which can be saved, exported and fine-tuned.

    Examples:
        >>> sizes = np.linspace(10, 30, 60)
        >>> X = np.random.default_rng(0).normal(0, sizes[:, None, None], (60, 4, 128))
        >>> regressor = eegjax.EEGRegressor("bandpower", sfreq=128).fit(X[::2], sizes[::2])
        >>> regressor.score(X[1::2], sizes[1::2]) > 0.8
        True
    """

    _task: ClassVar[dict[str, str]] = {"data.task": "regression", "train.select_by": "loss"}

    def __init__(
        self,
        model: Any = "eegnet",
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        epochs: int = 30,
        batch_size: int = 32,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        dropout_rate: float | None = None,
        validation_fraction: float = 0.2,
        plain: bool = False,
        options: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.dropout_rate = dropout_rate
        self.validation_fraction = validation_fraction
        self.plain = plain
        self.options = options
        self.random_state = random_state

    def predict(self, X: Any) -> np.ndarray:
        """Returns each window's number."""
        check_is_fitted(self)
        return self.model_.predict(X)


def cross_validate(
    classifier: EEGClassifier | EEGRegressor,
    X: Any,
    y: Any,
    *,
    cv: Any,
    groups: Any = None,
    scoring: Any = "balanced_accuracy",
) -> pd.DataFrame:
    """Trains all folds of a scikit-learn splitter side by side, and scores them. For a verdict, use `evaluate`.

    Args:
        cv: A splitter, a number of folds, or pairs of indices. Windows of one trial are alike, so keep them together.
        groups: For the splitter, and for each fold's validation, as in `EEGClassifier.fit`.
        scoring: As in scikit-learn. For a regressor, the default stands for "r2".

    Returns:
        One row per fold, with its `test_score`, its fitted `estimator` and its `test_indices`. With several
        scorers, each has a column such as `test_accuracy`.

    Examples:
        >>> from sklearn.model_selection import LeaveOneGroupOut
        >>> data = eegjax.load_data(eegjax.load_config("quickstart"))
        >>> classifier, people = eegjax.EEGClassifier("lda", sfreq=data.sfreq), data.metadata["subject"]
        >>> folds = eegjax.cross_validate(classifier, data.X, data.y, cv=LeaveOneGroupOut(), groups=people)
        >>> folds["test_score"].shape
        (2,)
    """
    if not isinstance(classifier, _EEGEstimator):
        raise UserError(
            "This takes an EEGClassifier or EEGRegressor. For a Pipeline, use scikit-learn's own cross_validate."
        )
    given, y = as_windows(X, ch_names=classifier.ch_names, sfreq=classifier.sfreq), np.asarray(y)
    classifier._checked(y)
    scoring = "r2" if scoring == "balanced_accuracy" and not is_classifier(classifier) else scoring
    rows = np.arange(len(given.data))  # Masks become indices.
    splits = [
        (rows[train], rows[test])
        for train, test in check_cv(cv, y, classifier=is_classifier(classifier)).split(given.data, y, groups)
    ]
    if any(np.intersect1d(train, test).size for train, test in splits):
        raise UserError("The splitter puts a window on both sides of a fold. Choose one that does not.")
    models, scorer = classifier._train(X, y, [train for train, _ in splits], groups), check_scoring(classifier, scoring)
    folds = []
    for model, (_, test) in zip(models, splits, strict=True):
        fitted = clone(classifier)._adopt(model, y)
        scores = scorer(fitted, given.data[test], y[test])
        columns = {
            f"test_{name}": score for name, score in (scores if isinstance(scores, dict) else {"score": scores}).items()
        }
        folds.append(columns | {"estimator": fitted, "test_indices": test})
    return pd.DataFrame(folds)
