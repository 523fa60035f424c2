"""A run's result in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from eegjax.evaluation.statistics import ALPHA
from eegjax.splits.audit import MIXED_SESSIONS, SEEN_STIMULI

SIMULATED = "The data are SIMULATED, and say nothing about real EEG."
TRANSDUCTIVE = "TRANSDUCTIVE: the test subjects' unlabelled signals were used to adapt to them."
UNVERIFIED = "UNVERIFIED: nothing shows that the starting weights have not learned from the test trials or stimuli."
EXTERNAL = "The predictions were made elsewhere: the folds were checked, but the training could not be."

# They also get a column in tables of windows and of epochs.
ROW_MARKS = ("transductive", "confounded", "unverified")

_NOTICEABLE = 0.05
# For each confound: what the classes cannot be told from, why, and the way out.
_SAME = "and the protocol trains and tests on the same"
_CONFOUNDS = {
    "person": (
        "the people",
        f"the label belongs to the person, {_SAME} person",
        "Hold people out, with loso or subject_kfold",
    ),
    "session": (
        "time or recording",
        f"each session has one class, {_SAME} session",
        "Hold whole sessions or people out",
    ),
    "recording": (
        "time or recording",
        f"each recording has one class, {_SAME} recording",
        "Hold whole recordings or people out",
    ),
    "block": (
        "time or recording",
        f"the classes come in unbroken stretches, {_SAME} stretch",
        "Hold whole blocks or people out",
    ),
    "stimulus": (
        "the stimuli",
        f"each stimulus has one class, {_SAME} stimulus",
        "Use cross_stimulus, or protocol.permutations",
    ),
    SEEN_STIMULI: (
        "the stimuli",
        "each stimulus has one class, and the weights that training started from had learned from the tested ones",
        "Start from a model of other stimuli",
    ),
    MIXED_SESSIONS: (
        "the mix of classes in each session",
        "test and training trials were normalised together, so the classes that remain in training give the held-out "
        "ones away",
        "Hold whole sessions out, or adapt with model.adapt instead. If a person's sessions all have the same mix, "
        "protocol.balance=True is enough",
    ),
}


def caveats(summary: dict[str, Any]) -> list[str]:
    """Returns what every output of this run has to say."""
    marks = {"simulated": SIMULATED, "transductive": TRANSDUCTIVE, "unverified": UNVERIFIED}
    texts = [text for key, text in marks.items() if summary.get(key)]
    texts += [EXTERNAL] * any(candidate.get("external", False) for candidate in summary.get("candidates", ()))
    if (confound := _confound(summary)) is not None:
        texts.append(f"CONFOUNDED: the classes cannot be told from {_CONFOUNDS[confound][0]} under this protocol.")
    return texts


def row_marks(summary: dict[str, Any]) -> dict[str, bool]:
    """Returns the columns that mark each row of this run's tables."""
    return {word: True for word in ROW_MARKS if summary.get(word)}


def scores_people(summary: dict[str, Any], scored: dict[str, Any]) -> bool:
    """Returns whether to show means over subjects. In identification they are the classes, and the rows are pooled."""
    return len(scored["scores"]["window"]["per_subject"]) > 1 and summary["config"]["data"]["target"] != "subject"


def subject_measure(summary: dict[str, Any]) -> str:
    """Returns the score to show for each subject. Balanced accuracy needs several classes."""
    of_person = (
        summary["config"]["data"]["target"] == "subject" or summary.get("design", {}).get("label_level") == "person"
    )
    return "accuracy" if of_person else "balanced_accuracy"


def scored_part(summary: dict[str, Any]) -> dict[str, Any] | None:
    """Returns the `scores` and `baselines` to show: the test's, or validation's if the test labels are hidden."""
    return summary if summary["scores"] else summary.get("validation")


def model_name(summary: dict[str, Any]) -> str:
    """Returns the words that stand for a run's model."""
    model = summary["config"]["model"]
    names = summary.get("name", model["name"])
    return names if isinstance(names, str) else (" + " if model["combine"] == "average" else " / ").join(names)


def beats_chance(summary: dict[str, Any]) -> bool:
    """Returns whether the run shows an effect of the classes."""
    if (statistics := summary["statistics"]) is None:
        return False
    return statistics["above_chance"] if "design" in summary else _p_value(summary) <= ALPHA


def verdict(summary: dict[str, Any]) -> str:
    """Returns the score with its interval, whether it is above chance, and what it speaks of."""
    if (statistics := summary["statistics"]) is None:
        hidden = "The test labels are hidden, so there is no test score."
        return hidden + " These VALIDATION scores also chose the model, so they are optimistic." * (
            "validation" in summary
        )
    if np.count_nonzero(np.sum(summary["scores"]["window"]["pooled"]["confusion_matrix"], axis=1)) < 2:
        return "The test trials all have one class, so these data do not show that the classes can be told apart."
    (low, high), units = statistics["interval"], count_units(statistics["units"], statistics["unit"])
    score = (
        f"Balanced accuracy per window is {statistics['balanced_accuracy']:.3f} "
        f"(95% interval {low:.3f} to {high:.3f}, over {units})."
    )
    return " ".join([score, _conclusion(summary), *_limits(summary)])


def count_units(count: int, unit: str) -> str:
    """Returns words such as "12 subjects"."""
    return f"{count} {unit if count == 1 else 'stimuli' if unit == 'stimulus' else unit + 's'}"


def confound_text(confound: str) -> str:
    """Returns what a confound means for a score, and the way out."""
    rival, cause, way_out = _CONFOUNDS[confound]
    return f"the classes cannot be told from {rival}: {cause}. So this score is no evidence of an effect. {way_out}."


def _conclusion(summary: dict[str, Any]) -> str:
    statistics = summary["statistics"]
    chance, p_value, full = f"{statistics['chance']:.3f}", _p_value(summary), statistics.get("permutation_test")
    if (confound := _confound(summary)) is not None:
        return f"Chance is {chance}, but {confound_text(confound)}"
    if statistics.get("too_few_units"):
        units = count_units(statistics["units"], statistics["unit"])
        return f"These data do not show it to be above chance, {chance}. With {units}, there are too few to tell."
    test = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    test += f", {len(full['scores'])} retrainings" if full else ""
    return (
        f"{'That is' if beats_chance(summary) else 'These data do not show it to be'} above chance, {chance} ({test})."
    )


def _limits(summary: dict[str, Any]) -> Iterator[str]:
    statistics, design = summary["statistics"], summary.get("design")
    if design is None:
        yield "An earlier release judged this without the study's design. Delete results.json and repeat the command."
    elif design["identification"] and design["held_out"] != "session":
        yield "Each person is trained and tested on the same sessions, so the score does not speak of another day."
    elif statistics["unit"] != "subject":
        yield "The score speaks of these people's recordings, not of other people."
    over = "mean" if statistics["over"] == "subjects" else "pooled"
    if summary["baselines"]["majority"]["window"][over]["balanced_accuracy"] < statistics["chance"] - _NOTICEABLE:
        yield "The trivial baselines are lower because what a fold leaves out is rarer in its training data."


def _confound(summary: dict[str, Any]) -> str | None:
    level = summary.get("design", {}).get("confound")
    return level if level and (summary.get("statistics") or {}).get("confounded", True) else None


def _p_value(summary: dict[str, Any]) -> float:
    statistics = summary["statistics"]
    return (statistics if "design" in summary else statistics.get("permutation_test", statistics))["p_value"]
