"""How often a verdict is wrong: on simulated studies, and on real rest recordings with made-up labels.

python benchmarks/calibration.py [--designs 400] [--repeats 100]
python benchmarks/calibration.py --rest DIR [--designs 100] [--repeats 10]
python benchmarks/calibration.py --listed [--repeats 1000]
python benchmarks/calibration.py --listed --rest DIR [--repeats 10] [--adapt] [--model eegnet]

With --numbers, any of them has ratings in place of classes, on a scale that people and sessions use differently.

A simulated window is a vector of features: noise, plus the offsets of its person, session, stimulus and trial, plus
a slow drift. In the listed designs, the classes also differ within each person, in a direction of that person's own,
wherever people are held out. The classifier takes the nearest class mean, and ratings.py has its counterpart for
numbers. Folds, controls and statistics are the toolkit's own.
"""

import argparse
import contextlib
import dataclasses
import io
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import eegjax
from benchmarks.random_designs import FEATURES, KINDS, WINDOWS, RandomDesign, effect_of
from benchmarks.ratings import KINDS_OF_RATINGS, LEVELS, Projection, as_rated
from eegjax.cli.runtime import set_up_jax
from eegjax.config import with_values
from eegjax.evaluation.controls import Controls
from eegjax.evaluation.correlation import Correlation
from eegjax.evaluation.statistics import Evidence, assess
from eegjax.splits import PROTOCOLS, Design, Fold, design_under, make_folds
from eegjax.target import target_of

Statistics = dict[str, Any]

MOST_FALSE_CLAIMS, LEAST_POWER, ENOUGH_UNITS = 0.065, 0.95, 10
SD = {"person": 1.0, "session": 0.7, "stimulus": 1.0, "trial": 1.0, "drift": 1.0, "own direction": 0.5}
EFFECT = 4.0  # The distance between the class means, in SDs of a trial's offset.
STUDIES_PER_LABELLING = 10  # Making folds takes far longer than training, so several studies share their labels.


@dataclasses.dataclass(frozen=True)
class Study:
    """A design. `label` is the level that is given labels, and `shares` how often each class is given.

    With `numbers`, unequal shares stand for skewed ratings, and three shares for ratings in whole steps.
    """

    protocol: str
    label: str
    people: int
    sessions: int = 1
    trials: int = 16
    shares: tuple[int, ...] = (1, 1)
    block: int = 1
    numbers: bool = False
    shrunk: bool = False

    @property
    def ratings(self) -> str:
        return "steps" if len(self.shares) > 2 else "normal" if self.shares == (1, 1) else "skewed"

    def __str__(self) -> str:
        classes = self.ratings if self.numbers else ":".join(map(str, self.shares))
        return f"`{self.protocol}` | {self.label} | {self.people} x {self.sessions} x {self.trials} | {classes}"


STUDIES = [
    Study("loto", "trial", 12),
    Study("loto", "trial", 12, trials=8, shares=(3, 1)),
    Study("loto", "trial", 1, trials=40),
    Study("loto", "trial", 8, 3, 4),
    Study("loto", "trial", 6, trials=12, shares=(1, 1, 1)),
    Study("trial_kfold", "trial", 2, 2, 20),
    Study("trial_kfold", "trial", 12, shares=(3, 1)),
    Study("cross_session", "trial", 1, 2, 30),
    Study("cross_session", "trial", 1, 8, 10),
    Study("cross_session", "trial", 10, 3, 8),
    Study("cross_session", "session", 1, 8, 10),
    Study("cross_session", "session", 1, 20, 4),
    Study("cross_session", "session", 8, 6, 4),
    Study("cross_block", "block", 1, trials=80, block=5),
    Study("cross_block", "block", 10, trials=40, block=5),
    Study("cross_stimulus", "stimulus", 1, 3),
    Study("cross_stimulus", "stimulus", 12, 2),
    Study("cross_stimulus", "trial", 12, 2),
    Study("loso", "trial", 12),
    Study("loso", "trial", 5),
    Study("loso", "trial", 3),
    Study("loso", "block", 16, block=8),
    Study("loso", "session", 12, 2, 4),
    Study("loso", "person", 12, trials=4),
    Study("loso", "person", 20, trials=4, shares=(4, 1)),
    Study("loso", "person", 40, trials=2),
    Study("subject_kfold", "trial", 20, trials=8, shares=(3, 1)),
    Study("subject_kfold", "person", 24, trials=4, shares=(2, 1)),
    Study("fixed", "trial", 10),
    Study("fixed", "person", 24, trials=4),
    Study("cross_subject_stimulus", "stimulus", 12),
    Study("chronological", "trial", 1, trials=60),
    Study("chronological", "trial", 12),
    Study("chronological", "stimulus", 15, 3, 15, shares=(1, 1, 1)),
]
# Here meaningless labels do score above chance, and the verdict has to say why.
CONFOUNDED = [
    Study("loto", "block", 12, block=8),
    Study("trial_kfold", "session", 6, 4, 5),
    Study("loto", "stimulus", 6, 3, 8),
    Study("loso", "stimulus", 12),
]


def draw_table(study: Study, generator: np.random.Generator) -> pd.DataFrame:
    """Returns a trial table with random labels. Each session is one recording, and shows every stimulus once."""
    person, session, position = np.indices((study.people, study.sessions, study.trials)).reshape(3, -1)
    stimulus = np.concatenate([generator.permutation(study.trials) for _ in range(study.people * study.sessions)])
    groups, count, apart = {
        "trial": (position, study.trials, person * study.sessions + session),
        "block": (position // study.block, study.trials // study.block, person * study.sessions + session),
        "session": (session, study.sessions, person),
        "stimulus": (stimulus, study.trials, 0 * person),
        "person": (person, study.people, 0 * person),
    }[study.label]
    classes = np.resize(np.repeat(np.arange(len(study.shares)), study.shares), count)
    labels = generator.permuted(np.tile(classes, (apart.max() + 1, 1)), axis=1)[apart, groups]
    # Half of the people of each class are tested under `fixed`.
    ranks = np.argsort(np.argsort(labels[position + session == 0] * (study.label == "person"), kind="stable"))
    ids = {"subject": person, "session": session, "trial": position, "stimulus": stimulus}
    table = pd.DataFrame({key: value.astype(str) for key, value in ids.items()}).assign(
        dataset="simulated",
        recording="",
        onset=position,
        label=labels,
        split=np.where(ranks[person] % 2, "test", "train"),
    )
    if not study.numbers:
        return table
    felt = generator.standard_normal((apart.max() + 1, count))[apart, groups]
    levels = LEVELS[: {"person": 0, "session": 1}.get(study.label, 2)]
    return as_rated(table.assign(felt=felt), study.ratings, levels, generator)


def draw_features(
    study: Study, design: Design, table: pd.DataFrame, effect: float, generator: np.random.Generator
) -> np.ndarray:
    """Returns `(trial, window, feature)`."""
    groups = {level: design.groups[level] for level in ("person", "session", "stimulus", "trial")}
    labels, people_differ = table["label"].to_numpy(), PROTOCOLS[study.protocol].holds_out in ("person", None)
    if people_differ and not study.numbers:
        groups["own direction"] = groups["person"] * len(study.shares) + labels
    x = sum(SD[key] * generator.standard_normal((group.max() + 1, FEATURES))[group] for key, group in groups.items())
    if people_differ and study.numbers:
        directions = generator.standard_normal((study.people, FEATURES))[groups["person"]]
        x += SD["own direction"] / np.sqrt(2) * directions * table[["felt"]].to_numpy()
    steps = generator.standard_normal((study.people * study.sessions, study.trials, FEATURES))
    x += SD["drift"] * (steps.cumsum(1) / np.sqrt(study.trials)).reshape(-1, FEATURES)
    x += effect * effect_of(table)
    return x[:, None] + generator.standard_normal((len(labels), WINDOWS, FEATURES))


def judge_of(
    table: pd.DataFrame, protocol: str, *, seed: int, balance: bool = True, shrunk: bool = False
) -> Callable[[np.ndarray], Statistics]:
    """Returns a function that cross-validates features of these trials, and gives the statistics of a run."""
    design, labels = Design.of(table), table["label"].to_numpy()
    settings = {"balance": balance, "train_trials": round(0.6 * np.bincount(design.groups["session"]).max())}
    folds = make_folds(table, protocol, validation_fraction=0, seed=seed, design=design, **settings)
    design = design_under(design, protocol, folds, table)
    tested = np.isin(np.arange(len(table)), np.concatenate([fold.test for fold in folds]))
    if "felt" in table:
        blank, predict = (
            Correlation.unanswered(labels, WINDOWS * tested, design),
            Projection(labels, folds, shrunk=shrunk),
        )
    else:
        one_hot = target_of(labels).columns(labels)
        blank, predict = Evidence.of_answers(labels, one_hot * tested[:, None], design), nearest_mean(one_hot, folds)
    controls = Controls(table, [(fold.train, fold.test) for fold in folds], blank)

    def judge(x: np.ndarray) -> Statistics:
        answers = predict(x)
        evidence = blank.answering(
            *([answers.mean(1, keepdims=True), answers.var(1)] if "felt" in table else [answers])
        )
        found = assess(evidence, controls=controls.judge(evidence))
        return found | {"score": evidence.score, "without_controls": found["p_value"] <= 0.05 and not design.confound}

    return judge


def nearest_mean(one_hot: np.ndarray, folds: list[Fold]) -> Callable[[np.ndarray], np.ndarray]:
    """Returns a function that counts how many of each trial's windows are nearest to each class's training mean."""
    classes, fold_of = np.eye(one_hot.shape[1]), np.full(len(one_hot), -1)
    averages = np.zeros((len(folds), *one_hot.T.shape))
    for number, fold in enumerate(folds):
        averages[number][:, fold.train] = (one_hot[fold.train] / np.maximum(one_hot[fold.train].sum(0), 1)).T
        fold_of[fold.test] = number

    def classify(x: np.ndarray) -> np.ndarray:
        distances = np.square(x[:, :, None] - (averages @ x.mean(1))[fold_of, None]).sum(3)
        return classes[np.where(averages.any(2)[fold_of, None], distances, np.inf).argmin(2)].sum(1)

    return classify


def simulate(study: Study, repeats: int, *, effect: float = 0) -> Iterator[Statistics]:
    """Yields the statistics of each simulated study."""
    generator = np.random.default_rng(0)
    for first in range(0, repeats, STUDIES_PER_LABELLING):
        table = draw_table(study, generator)
        judge, design = judge_of(table, study.protocol, seed=first, shrunk=study.shrunk), Design.of(table)
        for _ in range(min(STUDIES_PER_LABELLING, repeats - first)):
            yield judge(draw_features(study, design, table, effect, generator))


def random_studies(number: int, repeats: int, rest: Path | None = None, numbers: bool = False) -> pd.DataFrame:
    """Returns a row for each study of one random design. Simulated, there are a fifth as many again with an effect.

    Labels that the toolkit refuses are drawn again, and so is a design of which it refuses most.
    """
    generator, limits = np.random.default_rng(number), {"most_people": 17, "most_each": 40} if rest else {}
    while True:
        design, rows, refused = RandomDesign.draw(generator, **limits), [], 0
        if numbers:
            design = dataclasses.replace(design, numbers=str(generator.choice(KINDS_OF_RATINGS)))
        while sum(not row["effect"] for row in rows) < repeats and refused < 10:
            try:
                table = design.table(generator)
                rows += [rest_study(rest, design, table)] if rest else simulated_studies(design, table, generator)
            except eegjax.UserError:
                refused += 1
        if refused < 10:
            about = {
                "design": number,
                "protocol": design.protocol,
                "sound": design.is_sound,
                "scored": design.is_scored,
            }
            return pd.DataFrame(rows).assign(**about, **design.leans)


def simulated_studies(design: RandomDesign, table: pd.DataFrame, generator: np.random.Generator) -> list[Statistics]:
    judge, studies = judge_of(table, design.name, seed=0, balance=design.balance), []
    classes = target_of(labels := table["label"].to_numpy()).strata(labels, np.zeros(len(table), int))
    for effect in [0] * STUDIES_PER_LABELLING + [design.strong_effect] * (STUDIES_PER_LABELLING // 5):
        found = judge(design.features(table, effect, generator))
        units = min(found["units"], found.get("stimuli", np.inf), np.bincount(classes).min())
        studies.append(found | {"effect": effect > 0, "enough": units >= ENOUGH_UNITS})
    return studies


def rest_study(folder: Path, design: RandomDesign, table: pd.DataFrame) -> Statistics:
    """Runs the default model, with each person's trials cut one after another from a recording of rest."""
    manifest = table[["subject", "session", "stimulus", "label", "split"]].assign(
        file=np.array(rest_files(folder))[table["subject"].astype(int)],
        onset=4 * table.groupby("subject").cumcount(),
        duration=4,
    )
    summary = run_on(manifest, "folder_loso", {"protocol.name": design.name, "protocol.balance": design.balance})
    found = summary["statistics"]
    without_controls = found["p_value"] <= 0.05 and not summary["design"]["confound"]
    return found | {"without_controls": without_controls, "effect": False, "enough": False}


def random_table(designs: int, repeats: int, rest: Path | None, numbers: bool) -> bool:
    """Prints the claims overall, by protocol and in each fifth of each lean. Returns whether they meet the targets."""
    jobs = (joblib.delayed(random_studies)(number, repeats, rest, numbers) for number in range(designs))
    studies = pd.concat(joblib.Parallel(-1)(jobs), ignore_index=True)
    # Trials that are listed class by class, without their times, are eegmat's case: claimed, with a warning on order.
    studies["warned"] = studies["above_chance"] & studies["controls"].map(lambda found: bool(found["set_aside"]))
    studies["claimed"] = studies["above_chance"] & ~studies["warned"]
    parts = {"All": studies} | dict(list(studies.groupby("protocol")))
    for kind in KINDS:
        for fifth, rows in studies.groupby((studies[kind] * 5).astype(int).clip(upper=4)):
            parts[f"Lean by {kind}, {fifth / 5:g} to {(fifth + 1) / 5:g}"] = rows
    print("| Designs | Number | False claims | And with the warning on order | Without the controls | Power | ", end="")
    print("Where sound, with enough units |\n" + "|---" * 7 + "|")
    for title, rows in parts.items():
        nulls, real = rows.query("not effect"), rows.query("effect")
        shares = [*nulls[["claimed", "warned", "without_controls"]].mean(), real["above_chance"].mean()]
        shares.append(real.query("sound and enough")["above_chance"].mean())
        cells = ("-" if np.isnan(share) else f"{share:.1%}" for share in shares)
        print(f"| {title} | {rows['design'].nunique()} | {' | '.join(cells)} |")
    by_design = studies.query("not effect").groupby("design")["claimed"].mean()
    sound = studies.query("effect and sound and enough")
    print(f"\nThe worst design has {by_design.max():.0%} false claims without that warning.")
    if not rest:
        print(f"{sound['design'].nunique()} designs are sound and have enough units.")
    if numbers and not rest:
        power = sound.query("scored")["above_chance"].mean()
        print(f"Without those whose ratings are mostly the person's or the session's, the power is {power:.1%}.")
    worst = max(rows.query("not effect")["above_chance"].mean() for rows in parts.values())
    return worst <= MOST_FALSE_CLAIMS and (bool(rest) or sound["above_chance"].mean() >= LEAST_POWER)


def summarize(found: list[dict[str, Any]], truth: float) -> dict[str, float]:
    """Returns the share of claims, the share of intervals that cover the truth, and the mean score."""
    return {
        "claims": np.mean([statistics["above_chance"] for statistics in found]),
        "coverage": np.mean([statistics["interval"][0] <= truth <= statistics["interval"][1] for statistics in found]),
        "score": np.mean([statistics["score"] for statistics in found]),
    }


def with_and_without_effect(study: Study, repeats: int) -> list[list[dict[str, Any]]]:
    return [list(simulate(study, repeats, effect=effect)) for effect in (EFFECT, 0)]


def listed_table(repeats: int, **variant: bool) -> bool:
    """Prints a row for each design, and returns whether all meet the targets."""
    print(
        "| Protocol | Label of the | People x sessions x trials | Classes | Unit | False claims | Coverage | ", end=""
    )
    print("Score less chance | With an effect: score | Coverage | Power |\n" + "|---" * 11 + "|")
    sound, studies = True, [dataclasses.replace(study, **variant) for study in (*STUDIES, *CONFOUNDED)]
    jobs = (joblib.delayed(with_and_without_effect)(study, repeats) for study in studies)
    for study, (found, nulls) in zip(studies, joblib.Parallel(-1, return_as="generator")(jobs), strict=True):
        chance = 0 if study.numbers else 1 / len(study.shares)
        null = summarize(nulls, chance)
        real = summarize(found, np.mean([statistics["score"] for statistics in found]))
        sound &= null["claims"] <= MOST_FALSE_CLAIMS
        sound &= study in studies[len(STUDIES) :] or (null["coverage"] >= 0.9 and abs(null["score"] - chance) <= 0.02)
        print(
            f"| {study} | {nulls[0]['unit']} | {null['claims']:.1%} | {null['coverage']:.1%} | "
            f"{null['score'] - chance:+z.3f} | {real['score']:.2f} | {real['coverage']:.1%} | {real['claims']:.0%} |",
            flush=True,
        )
    return sound


# The config, its protocol, the level that is given labels, and the trials that each person's 160 s are cut into.
REST_STUDIES = [
    ("folder_loto", "loto", "trial", 8),
    ("folder_loto", "trial_kfold", "trial", 16),
    ("folder_loto", "trial_kfold", "half", 8),
    ("folder_loso", "loso", "trial", 8),
    ("folder_loso", "loso", "half", 8),
    ("folder_loso", "loso", "person", 4),
]


def rest_files(folder: Path) -> list[Path]:
    """Returns eegmat's recordings of rest, but for one that lasts less than 160 s."""
    return [path for path in sorted(folder.absolute().glob("Subject*_1.edf")) if path.stem != "Subject04_1"]


def run_on(manifest: pd.DataFrame, name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Returns the summary of a shipped config's run on a manifest."""
    set_up_jax()
    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch("eegjax.experiment.run.report_run"),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        manifest.to_csv(Path(scratch, "trials.csv"), index=False)
        settings = settings | ({"data.task": "regression"} if manifest["label"].dtype.kind == "f" else {})
        config = with_values(eegjax.load_config(name), {"data.source": Path(scratch, "trials.csv"), **settings})
        return eegjax.train_and_evaluate(config, Path(scratch, "run")).summary


def rest_manifest(
    folder: Path, label: str, trials: int, generator: np.random.Generator, numbers: bool = False
) -> pd.DataFrame:
    """Returns a manifest that cuts eegmat's rest recordings into trials, with labels that mean nothing."""
    files = rest_files(folder)
    person, position = np.indices((len(files), trials)).reshape(2, -1)
    labels = {
        "trial": generator.permuted(np.tile(np.arange(trials) % 2, (len(files), 1)), axis=1).ravel(),
        "half": (2 * position // trials + generator.integers(2, size=len(files))[person]) % 2,
        "person": generator.permutation(np.arange(len(files)) % 2)[person],
    }[label]
    if numbers:
        groups = {"trial": position, "half": 2 * position // trials, "person": 0 * position}[label]
        table = pd.DataFrame(
            {"subject": person, "felt": generator.standard_normal((len(files), trials))[person, groups]}
        )
        labels = as_rated(table, "normal", LEVELS[: label != "person"], generator)["label"]
    seconds = 160 / trials
    return pd.DataFrame(
        {"file": np.array(files)[person], "subject": person, "label": labels, "onset": position * seconds}
    ).assign(duration=seconds)


def rest_table(folder: Path, repeats: int, *, model: str, adapt: bool, numbers: bool) -> None:
    """Prints a row for each design, from runs of the shipped configs."""
    measure, chance = ("correlation", 0) if numbers else ("balanced_accuracy", 0.5)
    print(f"| Protocol | Label of the | Trials a person | False claims | Intervals that cover {chance} | Mean score |")
    print("|---" * 6 + "|")
    for name, protocol, label, trials in REST_STUDIES:
        if adapt and label == "person":  # It is refused.
            continue
        generator, found = np.random.default_rng(0), []
        for _ in range(repeats):
            manifest = rest_manifest(folder, label, trials, generator, numbers)
            settings = {"protocol.name": protocol, "model.name": model, "model.adapt": adapt}
            statistics = run_on(manifest, name, settings)["statistics"]
            found.append(statistics | {"score": statistics[measure]})
        counts = {key: round(value * repeats) for key, value in summarize(found, chance).items()}
        print(
            f"| `{protocol}` | {label} | {trials} | {counts['claims']} of {repeats} | {counts['coverage']} | "
            f"{summarize(found, chance)['score']:.3f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, help="studies without an effect per design")
    parser.add_argument("--designs", type=int, help="how many to draw")
    parser.add_argument("--listed", action="store_true", help="the listed designs, in place of random ones")
    parser.add_argument("--rest", type=Path, help="the eegmat recordings")
    parser.add_argument("--adapt", action="store_true", help="set model.adapt for --listed --rest")
    parser.add_argument("--model", default="experts", help="for --listed --rest")
    parser.add_argument("--numbers", action="store_true", help="ratings in place of classes")
    parser.add_argument("--shrunk", action="store_true", help="for --listed --numbers: fit slopes by least squares")
    arguments = parser.parse_args()
    designs, repeats = (100, 10) if arguments.rest else (400, 100)
    if arguments.listed and arguments.rest:
        rest_table(
            arguments.rest,
            arguments.repeats or 10,
            model=arguments.model,
            adapt=arguments.adapt,
            numbers=arguments.numbers,
        )
    elif arguments.listed:
        if not listed_table(arguments.repeats or 1000, numbers=arguments.numbers, shrunk=arguments.shrunk):
            sys.exit("A design has over 6.5% false claims, under 90% coverage, or a score over 0.02 from chance.")
    elif not random_table(
        arguments.designs or designs, arguments.repeats or repeats, arguments.rest, arguments.numbers
    ):
        sys.exit("A row has over 6.5% false claims, or under 95% of the sound studies are claimed.")


if __name__ == "__main__":
    main()
