"""What early stopping saves and costs on real recordings, with the model and the training of `seed_loto`.

python benchmarks/patience.py DIR [--tasks 1 3] [--seed 2025]

DIR is that of `suite.py`. Each fold trains once, for all 500 epochs, and its test windows are classified after each.
A patience only cuts that run short, so one run shows every patience. Epochs are chosen on validation data alone.
Scores are the pooled balanced accuracy per window.
"""

import argparse
import contextlib
import io
import sys
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from ml_collections import ConfigDict
from sklearn.metrics import balanced_accuracy_score

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import eegjax
from benchmarks.suite import TASKS
from eegjax.cli.runtime import set_up_jax
from eegjax.config import resolve
from eegjax.experiment.plan import make_plan
from eegjax.methods.network.feed import Feed
from eegjax.methods.store import Store, fit_members

PATIENCES = (5, 10, 15, 20, 25, 30, 40, 50, 60, 75, 100, 500)
# A fold of SEED has 62 steps an epoch. These tasks pool people, and so come closest. The others have one or two steps,
# or no trials to validate on.
LARGE_TASKS = (1, 3, 5, 7, 8)
GROUPS_OF_PEOPLE = 4


def config_for(number: int, folder: Path, seed: int) -> ConfigDict:
    config, headline = TASKS[number - 1].config_for(folder), eegjax.load_config("seed_loto")
    config.seed, config.protocol.validation_fraction = seed, headline.protocol.validation_fraction
    config.model.update(name=headline.model.name, dropout_rate=headline.model.dropout_rate, sizes=headline.model.sizes)
    config.augment.update(headline.augment.to_dict())
    config.train.update(headline.train.to_dict())
    if config.protocol.name == "loso":
        config.protocol.update(name="subject_kfold", num_folds=GROUPS_OF_PEOPLE)
    return resolve(config)


def stopped(history: dict[str, np.ndarray], patience: int) -> tuple[int, int]:
    """Returns the index of the epoch that the trainer would test, and the number of epochs that it would train."""
    ranks, best = list(zip(history["validation_score"], -history["validation_loss"], strict=True)), 0
    for index, rank in enumerate(ranks):
        best = index if rank > ranks[best] else best
        if index - best >= patience:
            break
    return best, index + 1


def measure(config: ConfigDict) -> pd.DataFrame:
    """Returns the score and the share of the steps for each patience."""
    plan, answers, run = make_plan(config), defaultdict(list), Feed.run

    def also_test(feed, predict, learned, side, members):
        if side == "validation":
            tested = feed.unpad(run(feed, predict, learned, "test", members), "test")
            for member, logits in zip(members, tested, strict=True):
                answers[member and member.name].append(logits.argmax(1))
        return run(feed, predict, learned, side, members)

    with mock.patch.object(Feed, "run", also_test):
        results, _ = fit_members(plan.method, plan.study, plan.members, Store())
    trials, windowing = plan.study.trials, plan.study.windowing
    labels = trials.table["label"][windowing.cut(trials, np.concatenate([fold.test for fold in plan.folds])).rows]
    steps = [-(-len(windowing.cut(trials, fold.train)) // config.train.batch_size) for fold in plan.folds]
    rows = {}
    for patience in PATIENCES:
        chosen, epochs = zip(*(stopped(fitted.history, patience) for fitted in results), strict=True)
        given = np.concatenate([answers[fitted.name][index] for fitted, index in zip(results, chosen, strict=True)])
        rows[patience] = balanced_accuracy_score(labels, given), np.average(epochs, weights=steps) / config.train.epochs
    assert np.array_equal(given, np.concatenate([fitted.test_logits for fitted in results]).argmax(1))
    return pd.DataFrame(rows, ["score", "steps"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the four recording sets")
    parser.add_argument("--tasks", type=int, nargs="+", choices=range(1, 10), default=LARGE_TASKS, help="by their rows")
    parser.add_argument("--seed", type=int, default=2025)
    arguments = parser.parse_args()
    set_up_jax()
    tables = {}
    for number in arguments.tasks:
        with contextlib.redirect_stderr(io.StringIO()):
            tables[number] = measure(config_for(number, arguments.folder, arguments.seed))
        print(f"{number} {TASKS[number - 1].title}\n{tables[number].round(3).to_string()}", flush=True)
    print(f"Mean\n{(sum(tables.values()) / len(tables)).round(3).to_string()}")


if __name__ == "__main__":
    main()
