"""Study designs drawn at random, with labels that lean by person, session, stimulus and time, and their features."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd
import scipy.signal
import scipy.stats

from benchmarks.ratings import LEVELS, as_rated
from eegjax.splits import PROTOCOLS

KINDS = ("person", "session", "stimulus", "time")
WINDOWS, FEATURES = 5, 8
SOME_TRIALS = "fixed, on every fourth trial"

_MOST_TRIALS = {"loto": 200, "cross_block": 300, "cross_stimulus": 400}  # These make many folds, which takes long.
# The leans that each protocol holds out, so that a model cannot learn them.
_HELD_OUT = {
    "loso": ("person", "session"),
    "subject_kfold": ("person", "session"),
    "fixed": ("person", "session"),
    "cross_session": ("session",),
    "cross_stimulus": ("stimulus",),
    "cross_subject_stimulus": ("person", "session", "stimulus"),
}


@dataclasses.dataclass(frozen=True)
class RandomDesign:
    """A protocol, a study's shape, and how its labels and signals come about.

    Attributes:
        sizes: For each person, the trials of each session. A session shows the first that many stimuli.
        leans: The share of the label that comes from each of `KINDS`. The rest is the trial's own.
        rated: Whether the shares are those of a rating's variance, which is cut into classes. Otherwise they are the
            chances that a trial takes its class from that source.
        course: How labels lean with time: as a `walk` or in `streaks` of each session's own, or as a `trend` of all.
        in_files: Whether each trial is a file, so that only their order is known, and not their times.
        sd: The size of each source of the signal.
        numbers: If the labels are not cut into classes, the kind of ratings that `as_rated` makes of them.
    """

    protocol: str
    sizes: tuple[tuple[int, ...], ...]
    shares: tuple[float, ...]
    leans: dict[str, float]
    rated: bool
    course: str
    in_files: bool
    same_order: bool
    balance: bool
    sd: dict[str, float]
    numbers: str = ""

    @classmethod
    def draw(cls, generator: np.random.Generator, *, most_people: int = 30, most_each: int = 320) -> Self:
        """Returns a design with one lean from none to total, and perhaps others that share what it leaves."""
        protocol = str(generator.choice([*(name for name in PROTOCOLS if name != "chronological"), SOME_TRIALS]))
        sizes: tuple[tuple[int, ...], ...] = ()
        while not 0 < sum(map(sum, sizes)) <= _MOST_TRIALS.get(protocol, 800) or max(map(sum, sizes)) > most_each:
            people = round(
                np.exp(generator.uniform(np.log(4) * ("person" in _HELD_OUT.get(protocol, ())), np.log(most_people)))
            )
            sessions, trials = generator.choice([1, 1, 2, 2, 3, 4, 8]), generator.integers(6, 41)
            sizes = tuple(
                tuple(generator.integers(trials * 2 // 3, trials + 1, max(sessions - (generator.random() < 0.2), 1)))
                for _ in range(people)
            )
        first, *others = map(str, generator.permutation(KINDS))
        leans = {first: float(np.clip(generator.uniform(-0.05, 1.05), 0, 1))}
        for kind in others:
            leans[kind] = (1 - sum(leans.values())) * generator.random() * (generator.random() < 0.3)
        sources = (*KINDS, "trend")
        return cls(
            protocol,
            sizes,
            tuple(generator.dirichlet([8] * generator.choice([2, 2, 2, 3, 4]))),
            leans,
            rated=generator.random() < 0.5,
            course=str(generator.choice(["walk", "streaks", "trend"])),
            in_files=protocol != "cross_block" and generator.random() < 0.25,
            same_order=generator.random() < 0.25,
            balance=generator.random() < 0.75,
            sd=dict(zip(sources, generator.uniform(0.5, 2.5, len(sources)), strict=True)),
        )

    @property
    def name(self) -> str:
        """The protocol's name in the toolkit."""
        return self.protocol.partition(",")[0]

    @property
    def is_sound(self) -> bool:
        """Whether at least half of the label is the trial's own, or comes from what the protocol holds out."""
        return sum(lean for kind, lean in self.leans.items() if kind not in _HELD_OUT.get(self.protocol, ())) <= 0.5

    @property
    def is_scored(self) -> bool:
        """Whether the score sees at least half of what is felt. For numbers it drops people's and sessions' means."""
        return not self.numbers or self.leans["person"] + self.leans["session"] <= 0.5

    @property
    def strong_effect(self) -> float:
        """A distance between the class means of three SDs of all else in a trial."""
        return 3 * float(np.linalg.norm([*self.sd.values(), 1]))

    def table(self, generator: np.random.Generator) -> pd.DataFrame:
        """Returns a trial table with new labels."""
        order, rows = generator.permutation(max(map(max, self.sizes))), []
        for person, sizes in enumerate(self.sizes):
            for session, size in enumerate(sizes):
                shown = order[order < size] if self.same_order else generator.permutation(size)
                rows += [(person, session, *trial, (trial[0] + 0.5) / size) for trial in enumerate(shown)]
        table = pd.DataFrame(rows, columns=["subject", "session", "trial", "stimulus", "position"])
        effects = {kind: _offsets(table, kind, 1, generator)[:, 0] for kind in (*KINDS[:3], "trial")}
        effects["time"] = _course(table, self.course, 1, generator)[:, 0]
        leans = self.leans | {"trial": max(1 - sum(self.leans.values()), 0)}
        values, weights = np.array([effects[kind] for kind in leans]), np.array(list(leans.values()))
        if self.rated:
            ratings = np.sqrt(weights) @ values
        else:
            ratings = values[generator.choice(len(weights), len(table), p=weights), table.index]
        tested = table["trial"] % 4 == 3 if self.protocol == SOME_TRIALS else table["subject"] % 2 == 1
        table = table.astype(dict.fromkeys(table.columns[:4], str)).assign(
            dataset="simulated",
            recording=table["trial"] * self.in_files,
            onset=table["trial"] * (not self.in_files),
            label=np.searchsorted(np.cumsum(self.shares)[:-1], scipy.stats.norm.cdf(ratings)),
            split=np.where(tested, "test", "train"),
        )
        return as_rated(table.assign(felt=ratings), self.numbers, LEVELS, generator) if self.numbers else table

    def features(self, table: pd.DataFrame, effect: float, generator: np.random.Generator) -> np.ndarray:
        """Returns `(trial, window, feature)`. Person, session, stimulus and time all show in them."""
        x = sum(self.sd.get(kind, 1) * _offsets(table, kind, FEATURES, generator) for kind in (*KINDS[:3], "trial"))
        x += self.sd["time"] * _course(table, "walk", FEATURES, generator)
        x += self.sd["trend"] * _course(table, "trend", FEATURES, generator)
        x += effect * effect_of(table)
        return x[:, None] + generator.standard_normal((len(table), WINDOWS, FEATURES))


def effect_of(table: pd.DataFrame) -> np.ndarray:
    """Returns `(trial, feature)`: class means that lie 1 apart, or a feeling with the SD that two such classes have."""
    if "felt" in table:
        return table["felt"].to_numpy()[:, None] / 2 * np.eye(FEATURES)[0]
    return np.eye(FEATURES)[table["label"]] / np.sqrt(2)


def _groups(table: pd.DataFrame, kind: str) -> np.ndarray:
    if kind == "session":
        return np.cumsum(np.diff(table["position"], prepend=1) < 0) - 1
    return np.arange(len(table)) if kind == "trial" else pd.factorize(table[kind.replace("person", "subject")])[0]


def _offsets(table: pd.DataFrame, kind: str, count: int, generator: np.random.Generator) -> np.ndarray:
    groups = _groups(table, kind)
    return generator.standard_normal((groups.max() + 1, count))[groups]


def _course(table: pd.DataFrame, course: str, count: int, generator: np.random.Generator) -> np.ndarray:
    """Returns `(trial, count)` values that change slowly within each session, with a variance of about 1."""
    if course == "trend":
        return scipy.stats.norm.ppf(table["position"])[:, None] * generator.choice([-1, 1], count)
    steps = np.split(_offsets(table, "trial", count, generator), np.cumsum(np.bincount(_groups(table, "session")))[:-1])
    if course == "streaks":
        return np.concatenate([scipy.signal.lfilter([0.6], [1, -0.8], part, axis=0) for part in steps])
    walks = (part.cumsum(0) * np.sqrt(6 / len(part)) for part in steps)
    return np.concatenate([walk - walk.mean(0) for walk in walks])
