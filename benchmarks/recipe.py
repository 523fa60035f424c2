"""The recipe's scores on eegmat, and what each part adds.

python benchmarks/recipe.py DIR
"""

import argparse
import itertools
import tempfile

import numpy as np
from sklearn.metrics import balanced_accuracy_score

import eegjax
from eegjax.cli.runtime import set_up_jax
from eegjax.config import resolve
from eegjax.experiment.plan import make_plan
from eegjax.training.choice import Choice, fit_and_choose


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", help="the eegmat recordings")
    source = parser.parse_args().source
    set_up_jax()
    for name in ("eegmat_loso", "eegmat_identity"):
        config = eegjax.load_config(name)
        config.data.source = source
        plan = make_plan(config := resolve(config))
        choices, _ = fit_and_choose(plan.search, plan.trials, plan.windowing, plan.folds)
        # Everyone has as many windows of each class, so that the pooled score is also the mean over subjects.
        rows = plan.windowing.cut(plan.trials, np.concatenate([fold.test for fold in plan.folds])).rows
        for parts in (own for size in (1, 2) for own in itertools.combinations(range(3), size)):
            logits = [
                Choice(choice.fold, {part: choice.fitted[part] for part in parts}, dict.fromkeys(parts, 1.0)).logits(
                    "test"
                )
                for choice in choices
            ]
            score = balanced_accuracy_score(plan.trials.table["label"][rows], np.concatenate(logits).argmax(1))
            print(f"{name}, {' + '.join(plan.search.candidates[part].part for part in parts)}: {score:.3f}", flush=True)
        variants = [{"seed": seed} for seed in (2025, 1, 2)] + [{"data.align": True}, {"data.scaling": "subject"}] * (
            name == "eegmat_loso"
        )
        for changes in variants:
            own = resolve(config)
            own.update_from_flattened_dict(changes)
            with tempfile.TemporaryDirectory() as workdir:
                summary = eegjax.train_and_evaluate(own, workdir).summary
            found = summary["statistics"]
            print(
                f"{name}, all three, {changes}: {found['balanced_accuracy']:.3f}",
                np.round(found["interval"], 3),
                f"{summary['seconds']} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
