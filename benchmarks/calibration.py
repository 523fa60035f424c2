"""How often the test against chance rejects a true null, by simulation.

python benchmarks/calibration.py [--repeats 2000]

Each trial has an offset of its own that all its windows share, and a label that has nothing to do with it. The
classifier takes the nearest class mean, with equal priors or with those of its training trials.
"""

import argparse

import numpy as np

from eegjax.reporting.statistics import ALPHA, Evidence, against_chance

# Protocol, subjects, and trials per subject.
DESIGNS = [("loto", 12, 16), ("loto", 1, 40), ("loso", 12, 16), ("trial_kfold", 2, 20), ("fixed", 12, 16)]
WINDOWS, FEATURES = 5, 8


def simulate(protocol: str, people: int, trials: int, generator: np.random.Generator, *, priors: bool) -> Evidence:
    """Returns the cross-validated answers of one simulated study."""
    subjects, numbers = np.divmod(np.arange(people * trials), trials)
    labels = numbers % 2
    x = generator.standard_normal((len(labels), 1, FEATURES)) + generator.standard_normal(
        (len(labels), WINDOWS, FEATURES)
    )
    folds = {
        "loto": np.arange(len(labels)),
        "trial_kfold": subjects * 5 + numbers * 5 // trials,
        "fixed": subjects // (people // 2 or 1),
    }.get(protocol, subjects)
    trains = folds[:, None] != folds[None]
    if protocol in ("loto", "trial_kfold"):
        trains &= subjects[:, None] == subjects[None]
    logits = []
    for label in (0, 1):
        own = trains & (labels == label)
        mean = own @ x.mean(1) / own.sum(1, keepdims=True)
        logits.append(-np.square(x - mean[:, None]).sum(2) / 4 + priors * np.log(own.sum(1, keepdims=True)))
    tested = folds == 0 if protocol == "fixed" else folds >= 0
    return Evidence(
        subjects[tested], folds[tested], labels[tested], np.eye(2)[np.argmax(logits, 0)].sum(1)[tested], protocol
    )


def rejection_rate(design: tuple[str, int, int], repeats: int, *, priors: bool = False) -> float:
    """Returns the share of simulated studies that come out above chance."""
    generator = np.random.default_rng(0)
    return float(
        np.mean([against_chance(simulate(*design, generator, priors=priors))[1] <= ALPHA for _ in range(repeats)])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=2000)
    repeats = parser.parse_args().repeats
    for design in DESIGNS:
        equal, trained = (rejection_rate(design, repeats, priors=priors) for priors in (False, True))
        print(
            "{}, {} subjects of {} trials:".format(*design),
            f"{equal:.1%} with equal priors, {trained:.1%} with the training set's",
        )


if __name__ == "__main__":
    main()
