"""How the files here were made, with eegjax 0.3.0. Later code would not test compatibility.

python -m tests.released.format_3.make
"""

import contextlib
import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import eegjax
from eegjax.methods.store import Store
from eegjax.simulation import simulate
from tests.released.format_3.kinds import configs

generator, save_epoch = np.random.default_rng(0), Store.save_epoch


def write_recordings():
    rows = [(f"{who}{trial}.npy", who, ("rest", "task")[trial % 2], 128) for who in "ab" for trial in range(4)]
    for name, *_ in rows:
        np.save(name, 20 * generator.standard_normal((3, 128), np.float32))
    table = pd.DataFrame(rows, columns=["file", "subject", "label", "sfreq"])
    table.to_csv("trials.csv", index=False)
    table.assign(label=generator.uniform(1, 9, len(table)).round(2)).to_csv("rated.csv", index=False)
    simulate("wristband", "wrists", subjects=2, trial_seconds=10)


def save_and_stop(*arguments):
    save_epoch(*arguments)
    raise KeyboardInterrupt


def write_work_directories():
    config = eegjax.load_config("config.py")
    config.data.source = "trials.csv"
    eegjax.train_and_evaluate(config, "run")
    final = eegjax.fit_final(config, "run").predict_file("a0.npy", sfreq=128)
    Path("final.json").write_text(json.dumps(final["probability_1"].tolist()) + "\n")
    config.cohort.checkpoint_seconds = 0
    with mock.patch.object(Store, "save_epoch", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        eegjax.train_and_evaluate(config, "interrupted")
    for name, config in configs().items():
        eegjax.train_and_evaluate(config, name)
        for folder in ("figures", "tables"):  # Nothing reads them back.
            shutil.rmtree(f"{name}/{folder}")
        Path(name, "report.html").unlink()


def write_classifiers():
    y, x = np.array(["open", "closed"] * 12), generator.standard_normal((24, 3, 128), np.float32)
    x[y == "closed", 0] += np.sin(2 * np.pi * 10 / 128 * np.arange(128))
    sizes = {"eegnet": {"temporal_filters": 2}, "lstm": {"hidden": 4}}
    probabilities = {}
    for name, options in sizes.items():
        classifier = eegjax.EEGClassifier(name, sfreq=128, epochs=1, batch_size=8, options=options).fit(x[:16], y[:16])
        probabilities[name] = classifier.predict_proba(x[16:])
        Path(f"classifiers/{name}.pickle").write_bytes(pickle.dumps(classifier, protocol=5))
    np.savez("classifiers/arrays.npz", X=x[16:], y=y[16:], **probabilities)


def write_pickles():
    config = configs()["numbers"]
    data = eegjax.load_data(config)
    regressor = eegjax.EEGRegressor("experts", sfreq=128).fit(data.X, data.y)
    Path("regression.pickle").write_bytes(
        pickle.dumps((data, regressor, regressor.predict(data.X).tolist()), protocol=5)
    )


with contextlib.chdir(Path(__file__).parent):
    write_recordings()
    write_work_directories()
    write_classifiers()
    write_pickles()
    for path in Path().rglob("commit_success.txt"):  # Orbax writes this machine's path into it.
        path.write_text("")
    for path in Path().rglob(".lock"):
        path.unlink()
