"""The default's time from the files to results.json, with cold caches, against the recipe written with scikit-learn.

python benchmarks/default_speed.py MANIFEST [--permutations 199]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def with_scikit_learn(source: str) -> None:
    """The recipe's three parts under loso, with the features computed once and the folds spread over all cores."""
    import joblib
    import numpy as np
    import scipy.signal
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import balanced_accuracy_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    import eegjax
    from eegjax.models.spectral import BANDS

    config = eegjax.load_config("folder_loso")
    config.data.source = source
    data = eegjax.load_data(config)
    count, channels, samples = data.X.shape
    spectrum = np.fft.rfft((data.X - data.X.mean(2, keepdims=True)) * scipy.signal.get_window(("tukey", 0.25), samples))

    def band(low: float, high: float) -> np.ndarray:
        return spectrum[..., slice(*np.searchsorted(np.fft.rfftfreq(samples, 1 / data.sfreq), (low, high)))]

    def log_covariance(bins: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh((bins @ bins.conj().mT).real)
        logs = np.log(0.9 * values + 0.1 * values.mean(1, keepdims=True))
        return ((vectors * logs[:, None]) @ vectors.mT)[:, *np.triu_indices(channels)]

    power = np.log(np.hstack([np.square(np.abs(band(low, low + 2))).mean(2) for low in range(1, 45, 2)]))
    power -= power.mean(1, keepdims=True)
    covariances, priors = np.hstack([log_covariance(band(*edges)) for edges in BANDS]), np.ones(len(data.class_names))
    parts = [
        (power, lambda: LinearDiscriminantAnalysis("lsqr", 0.5, priors / priors.sum())),
        (covariances, lambda: LinearDiscriminantAnalysis("lsqr", 0.9, priors / priors.sum())),
        (np.hstack([power, covariances]), lambda: LogisticRegression(C=1e-3, class_weight="balanced", max_iter=1000)),
    ]

    def predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        fitted = ((x, make_pipeline(StandardScaler(), make()).fit(x[train], data.y[train])) for x, make in parts)
        return sum(model.predict_proba(x[test]) for x, model in fitted).argmax(1)

    folds = data.splits("loso")
    found = np.concatenate(joblib.Parallel(-1)(joblib.delayed(predict)(*fold) for fold in folds))
    score = balanced_accuracy_score(data.y[np.concatenate([test for _, test in folds])], found)
    print(f"scikit-learn scores {score:.3f} on {count} windows")


def seconds(*command: str) -> float:
    """Returns the time from starting Python with empty caches until results.json is there, or else until the end."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"TFDS_DATA_DIR": folder, "JAX_COMPILATION_CACHE_DIR": f"{folder}/compiled"}
        is_ours, started = "train" in command, time.time()
        command = (sys.executable, *command, *[f"--workdir={folder}/run"] * is_ours)
        subprocess.run(command, env=environment, check=True, capture_output=is_ours)
        return (Path(folder, "run/results.json").stat().st_mtime if is_ours else time.time()) - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source")
    parser.add_argument("--permutations", type=int, default=199)
    parser.add_argument("--skip-baseline", action="store_true")
    parser.add_argument("--baseline", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.baseline:
        return with_scikit_learn(arguments.source)
    ours = ("-m", "eegjax", "train", "--config=folder_loso", f"--config.data.source={arguments.source}")
    print(f"The default: {(once := seconds(*ours)):.1f} s", flush=True)
    permuted = seconds(*ours, f"--config.protocol.permutations={arguments.permutations}")
    print(f"With {arguments.permutations} permutations: {permuted:.1f} s, or {permuted / once:.1f} runs", flush=True)
    if not arguments.skip_baseline:
        theirs = seconds(__file__, arguments.source, "--baseline")
        print(f"scikit-learn: {theirs:.1f} s, or {theirs / once:.1f} times the default's")


if __name__ == "__main__":
    main()
