"""A run's result in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from eegjax.data.trials import MOVEMENT
from eegjax.evaluation.scope import how_to_run, scope
from eegjax.splits.advice import describe_causes
from eegjax.splits.audit import COPIES, MIXED_SESSIONS, SEEN_STIMULI, SHARED_FILES
from eegjax.splits.covariates import PADDING, PROPERTIES, SESSION_ORDER, TRIAL_ORDER
from eegjax.splits.design import ALPHA
from eegjax.target import Target, target_for

SIMULATED = "The data are SIMULATED, and say nothing about real EEG."
TRANSDUCTIVE = "TRANSDUCTIVE: the test subjects' unlabelled signals were used to adapt to them."
UNVERIFIED = "UNVERIFIED: nothing shows that the starting weights have not learned from the test trials or stimuli."
EXTERNAL = "The predictions were made elsewhere: the folds were checked, but the training could not be."

# They also get a column in tables of windows and of epochs.
ROW_MARKS = ("transductive", "confounded", "unverified")

_NOTICEABLE = 0.05
_WITHIN = {"": "", "person": ", within each person,", "session": ", within each session,"}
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
        "Hold the stimuli out, or set protocol.permutations",
    ),
    COPIES: (
        "the recordings",
        "some test trials are copies of training trials, which the notes name",
        "Keep one of each",
    ),
    SHARED_FILES: (
        "the recordings",
        "one file is listed under several subjects, and is both trained and tested on",
        "Correct the subjects, or give each person's recording a file of its own",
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
_CONTROLS = {
    "table": "the trial table (person, session, stimulus and time)",
    "properties": "the recordings' properties (rate, padding, flat channels and rejected windows)",
    MOVEMENT: "each trial's movement and posture",
}
_IN_ORDER = (
    "Order and class cannot be separated here: {}. If they were recorded in that order, the score may reflect time, "
    "such as tiring or drying electrodes, instead of the class. Only recordings in another order could tell."
)
_SET_ASIDE = {
    TRIAL_ORDER: _IN_ORDER.format("the trials are listed class by class"),
    SESSION_ORDER: _IN_ORDER.format("the sessions are listed class by class"),
    PADDING: "Padding gives the classes away, so the windows that it reaches count as no evidence.",
}
_JUDGED_EARLIER = (
    "An earlier release judged this, without {}, so an effect that it claims may not be real. To judge it again, "
    "delete results.json and repeat the command."
)


def target_in(summary: dict[str, Any]) -> Target:
    """Returns what a run predicts."""
    return target_for(len(summary["class_names"]))


def caveats(summary: dict[str, Any], *, with_confound: bool = True) -> list[str]:
    """Returns what every output of this run has to say. The verdict explains a confound too."""
    marks = {"simulated": SIMULATED, "transductive": TRANSDUCTIVE, "unverified": UNVERIFIED}
    texts = [text for key, text in marks.items() if summary.get(key)]
    texts += [EXTERNAL] * any(candidate.get("external", False) for candidate in summary.get("candidates", ()))
    return texts + [
        target_in(summary).worded(f"CONFOUNDED: {reason}.") for reason in _confound(summary)[:1] if with_confound
    ]


def row_marks(summary: dict[str, Any]) -> dict[str, bool]:
    """Returns the columns that mark each row of this run's tables."""
    return {word: True for word in ROW_MARKS if summary.get(word)}


def scores_people(summary: dict[str, Any], scored: dict[str, Any]) -> bool:
    """Returns whether to show means over subjects. In identification they are the classes, and the rows are pooled."""
    return len(scored["scores"]["window"]["per_subject"]) > 1 and summary["config"]["data"]["target"] != "subject"


def subject_measure(summary: dict[str, Any]) -> str:
    """Returns the score to show for each subject. Balanced accuracy and a correlation need several labels."""
    of_person = (
        summary["config"]["data"]["target"] == "subject" or summary.get("design", {}).get("label_level") == "person"
    )
    return target_in(summary).scores[0] if of_person else target_in(summary).column


def scored_part(summary: dict[str, Any]) -> dict[str, Any] | None:
    """Returns the `scores` and `baselines` to show: the test's, or validation's if the test labels are hidden."""
    return summary if summary["scores"] else summary.get("validation")


def beats_chance(summary: dict[str, Any]) -> bool:
    """Returns whether the run shows an effect of the classes."""
    if (statistics := summary["statistics"]) is None:
        return False
    return statistics["above_chance"] if "design" in summary else _p_value(summary) <= ALPHA


def informative_controls(summary: dict[str, Any]) -> dict[str, float]:
    """Returns the score of each control that tells anything of the labels, by its name."""
    scores = (summary["statistics"] or {}).get("controls", {}).get("scores", {})
    return {name: found[target_in(summary).measure] for name, found in scores.items() if found["informative"]}


def baselines_fall_short(summary: dict[str, Any]) -> bool:
    """Returns whether the trivial baselines are well below chance, as they are where folds unbalance the labels."""
    if (statistics := summary["statistics"]) is None:
        return False
    return (_plainest(summary)[target_in(summary).column] or 0) < statistics["chance"] - _NOTICEABLE


def verdict(summary: dict[str, Any]) -> str:
    """Returns a line each on the score and its test, on the controls, and on what the score carries over to."""
    if (statistics := summary["statistics"]) is None:
        hidden = "The test labels are hidden, so there is no test score."
        return hidden + " These VALIDATION scores also chose the model, so they are optimistic." * (
            "validation" in summary
        )
    target, pooled = target_in(summary), summary["scores"]["window"]["pooled"]
    if _has_one_label(pooled):
        return target.worded(
            "The test trials all have one class, so these data do not show that the classes can be told apart."
        )
    (low, high), units = statistics["interval"], count_units(statistics["units"], statistics["unit"])
    score = (
        f"{target.title} per window{_WITHIN[statistics.get('within', '')]} is {statistics[target.measure]:z.3f} "
        f"(95% interval {low:z.3f} to {high:z.3f}, over {units})."
    )
    if "controls" in statistics:
        paragraphs = [_about_controls(summary), scope(summary)]
    else:
        paragraphs = [iter([_JUDGED_EARLIER.format("controls" if "design" in summary else "the design or controls")])]
    remarks = [_conclusion(summary)]
    if statistics[target.measure] < statistics["chance"] and baselines_fall_short(summary):
        remarks.append("Scores can fall below chance here, as what a fold leaves out is rarer in its training data.")
    lines = map(" ".join, [[score, *remarks], _about_errors(summary), *paragraphs])
    return target.worded("\n".join(filter(None, lines)))


def count_units(count: int, unit: str) -> str:
    """Returns words such as "12 subjects"."""
    return f"{count} {unit if count == 1 else 'stimuli' if unit == 'stimulus' else unit + 's'}"


def confound_text(confound: str) -> str:
    """Returns what a confound means for a score, and the way out."""
    return "{}. So this score is no evidence of an effect. {}.".format(*_of_design(confound))


def _has_one_label(pooled: dict[str, Any]) -> bool:
    if "confusion_matrix" in pooled:
        return bool(np.count_nonzero(np.sum(pooled["confusion_matrix"], axis=1)) < 2)
    return pooled["r2"] is None


def _plainest(summary: dict[str, Any]) -> dict[str, Any]:
    """Returns the scores of the commonest class, or of the training mean."""
    over = "mean" if summary["statistics"]["over"] == "subjects" else "pooled"
    return summary["baselines"][target_in(summary).plainest[0]]["window"][over]


def _about_errors(summary: dict[str, Any]) -> Iterator[str]:
    """A correlation does not say how far off the predictions are."""
    statistics, scores = summary["statistics"], summary["scores"]["window"]
    if "correlation" not in statistics:
        return
    of_model = scores["mean" if statistics["over"] == "subjects" else "pooled"]
    error, of_mean = (part["mean_absolute_error"] for part in (of_model, _plainest(summary)))
    yield f"The mean absolute error is {error:.3g}, against {of_mean:.3g} for always answering the training mean."
    if (
        statistics["within"]
        and (pooled := scores["pooled"]["pearson"] or 0) > max(statistics["correlation"], 0) + _NOTICEABLE
    ):
        yield f"Over all windows r is {pooled:.3f}, but that includes differences between people or sessions."


def _conclusion(summary: dict[str, Any]) -> str:
    statistics = summary["statistics"]
    chance, full = f"{statistics['chance']:.3f}", statistics.get("permutation_test")
    if confound := _confound(summary):
        return "Chance is {}, but the score is CONFOUNDED, as {}. So it is no evidence of an effect. {}.".format(
            chance, *confound
        )
    if statistics.get("too_few_units"):
        units = count_units(statistics["units"], statistics["unit"])
        return f"These data do not show it to be above chance, {chance}. With {units}, there are too few to tell."
    test = _p_text(_p_value(summary)) + (f", {len(full['scores'])} retrainings" if full else "")
    return (
        f"{'That is' if beats_chance(summary) else 'These data do not show it to be'} above chance, {chance} ({test})."
    )


def _about_controls(summary: dict[str, Any]) -> Iterator[str]:
    statistics, controls = summary["statistics"], summary["statistics"]["controls"]
    shown = informative_controls(summary)
    if shown:
        scores = ", and one that sees only ".join(
            f"{_CONTROLS[name]}, scores {score:z.3f}" for name, score in shown.items()
        )
        yield f"A control that sees no signal, only {scores}."
    lead = statistics[target_in(summary).measure] - statistics["chance"]
    share = (shown[MOVEMENT] - statistics["chance"]) / lead if MOVEMENT in shown and lead > 0 else 0
    if share > 0.5 and controls.get("gain", lead) < lead / 2:
        reach = f"{share:.0%} of the model's lead over chance" if share < 1 else "as far as the model, or further"
        yield f"So movement could explain most of the score: alone it gets {reach}."
    is_decisive = statistics["p_value"] <= ALPHA and controls["separable"] and not summary["design"]["confound"]
    if "gain" in controls and is_decisive and (shown or statistics["confounded"]):
        (low, high), given = controls["interval"], describe_causes(controls["leans"] or [PADDING])
        yield (
            f"Given {given}, the model's lead over chance is {controls['gain']:z.3f} "
            f"({low:z.3f} to {high:z.3f}, {_p_text(controls['p_value'])})."
        )
    yield from dict.fromkeys(_SET_ASIDE[cause] for cause in controls["set_aside"])


def _confound(summary: dict[str, Any]) -> tuple[str, ...]:
    """Returns why a run is confounded and the way out, or nothing if it is not."""
    level, statistics = summary.get("design", {}).get("confound"), summary.get("statistics") or {}
    if not statistics.get("confounded", bool(level)):
        return ()
    if level and not (level == "stimulus" and "permutation_test" in statistics):
        reason, way_out = _of_design(level)
        # Numbers cannot be balanced exactly, so that way out is for classes alone.
        return reason, way_out if summary["class_names"] else way_out.partition(". If")[0]
    controls = statistics["controls"]
    causes = controls["leans"] or [PADDING]
    how = "the labels lean that way, and the model was not shown to tell more"
    how = how if controls["separable"] else "the labels go with that so closely that too little is left to test"
    return f"the classes cannot be told from {describe_causes(causes)}: {how}", _way_out(summary, causes[0])


def _of_design(confound: str) -> tuple[str, str]:
    rival, cause, way_out = _CONFOUNDS[confound]
    return f"the classes cannot be told from {rival}: {cause}", way_out


def _way_out(summary: dict[str, Any], cause: str) -> str:
    if cause == MOVEMENT:
        return "Keep posture and movement alike in all classes, or leave out the classes in which they differ"
    if cause in PROPERTIES:
        return "Record and store all classes alike, or leave out the channels, stretches or files that differ"
    across = "cross_subject_stimulus" if summary["design"]["held_out"] == "person" else "cross_stimulus"
    protocol = {"person": "loso", "session": "cross_session", "stimulus": across}.get(cause, "")
    if protocol in summary["study"]["protocols"] and protocol != summary["config"]["protocol"]["name"]:
        return f"Hold that out: {how_to_run(summary, protocol)}"
    return "That takes more trials that break the pattern, such as classes in a random order within each session"


def _p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _p_value(summary: dict[str, Any]) -> float:
    statistics = summary["statistics"]
    return (statistics if "design" in summary else statistics.get("permutation_test", statistics))["p_value"]
