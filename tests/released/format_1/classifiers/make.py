"""How the files beside this one were made, with eegjax at commit 5831c8e. Later code would not test compatibility."""

import pickle
from pathlib import Path

import numpy as np

from eegjax import EEGClassifier

folder = Path(__file__).parent
y = np.array(["open", "closed"] * 12)
X = np.random.default_rng(0).standard_normal((24, 5, 128), np.float32)
X[y == "closed", 0] += np.sin(2 * np.pi * 10 / 128 * np.arange(128))
settings = {"sfreq": 128, "epochs": 5, "batch_size": 8, "learning_rate": 1e-2}
classifiers = {
    "eegnet": EEGClassifier("eegnet", **settings),
    # TSception reorders these channels, and drops Cz.
    "tsception": EEGClassifier("tsception", ch_names=["C4", "F3", "Cz", "F4", "C3"], **settings),
    "recipe": EEGClassifier("recipe", sfreq=128),
}
probabilities = {}
for name, classifier in classifiers.items():
    classifier.fit(X[:16], y[:16])
    probabilities[name] = classifier.predict_proba(X[16:])
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(classifier, protocol=5))
np.savez(folder / "arrays.npz", X=X[16:], y=y[16:], **probabilities)
