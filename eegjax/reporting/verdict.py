"""A run's result in words."""

from typing import Any

from eegjax.reporting.statistics import ALPHA

SIMULATED = "The data are SIMULATED, and say nothing about real EEG."
TRANSDUCTIVE = "TRANSDUCTIVE: the test subjects' unlabelled signals were used to adapt to them."

_NOTICEABLE = 0.05


def caveats(summary: dict[str, Any]) -> list[str]:
    """Returns what every output of this run has to say."""
    return [text for key, text in {"simulated": SIMULATED, "transductive": TRANSDUCTIVE}.items() if summary[key]]


def scored_part(summary: dict[str, Any]) -> dict[str, Any] | None:
    """Returns the `scores` and `baselines` to show: the test's, or validation's if the test labels are hidden."""
    return summary if summary["scores"] else summary.get("validation")


def model_name(config: dict[str, Any]) -> str:
    """Returns the words that stand for a run's model."""
    names = config["model"]["name"]
    return (
        names if isinstance(names, str) else (" + " if config["model"]["combine"] == "average" else " / ").join(names)
    )


def beats_chance(summary: dict[str, Any]) -> bool:
    """Returns whether the run's test rejects chance: the full permutation test, if there was one."""
    statistics = summary["statistics"]
    return statistics is not None and statistics.get("permutation_test", statistics)["p_value"] <= ALPHA


def verdict(summary: dict[str, Any]) -> str:
    """Returns the score with its interval and baselines, and whether it is above chance."""
    if (statistics := summary["statistics"]) is None:
        hidden = "The test labels are hidden, so there is no test score."
        return hidden + " These VALIDATION scores also chose the model, so they are optimistic." * (
            "validation" in summary
        )
    units, over = (
        f"{statistics['units']} {statistics['unit']}s",
        "mean" if statistics["over"] == "subjects" else "pooled",
    )
    majority, random = (
        summary["baselines"][name]["window"][over]["balanced_accuracy"] for name in ("majority", "random")
    )
    full = statistics.get("permutation_test")
    p_value = (full or statistics)["p_value"]
    test = ("p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}") + (
        f", {len(full['scores'])} retrainings" if full else ""
    )
    text = (
        f"Balanced accuracy per window is {statistics['balanced_accuracy']:.3f} "
        f"(95% interval {statistics['interval'][0]:.3f} to {statistics['interval'][1]:.3f}, over {units}), "
        f"against {majority:.3f} for the majority class and {random:.3f} for random guesses. "
        f"{'That is above' if beats_chance(summary) else 'These data do not show it to be above'} "
        f"chance, {statistics['chance']:.3f} ({test})."
    )
    if majority < statistics["chance"] - _NOTICEABLE:
        text += " The baselines are lower because what a fold leaves out is rarer in its training data."
    if statistics["unit"] == "trial":
        text += " The score speaks of these people's trials, not of other people."
    return text
