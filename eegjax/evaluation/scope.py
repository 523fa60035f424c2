"""What a run studied and what its score carries over to, in words."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import datasets_tfds
from eegjax.data.trials import ARRAYS, TABLE

DEFAULT_MODEL = "experts"
_NEW = {
    "trial": "new trials of the same people and sessions",
    "block": "other stretches of the same people's sessions",
    "recording": "other recordings of the same people and sessions",
    "session": "new sessions of the same people, such as other days",
    "stimulus": "new stimuli for the same people",
    "person": "new people",
}


def model_name(summary: dict[str, Any]) -> str:
    """Returns the words that stand for a run's model."""
    model = summary["config"]["model"]
    names = summary.get("name", model["name"])
    return names if isinstance(names, str) else (" + " if model["combine"] == "average" else " / ").join(names)


def study_title(summary: dict[str, Any]) -> str:
    """Returns words such as "The default model on 6 people's recordings in sam40, one model per person"."""
    data, study, model = summary["config"]["data"], summary.get("study", {}), model_name(summary)
    count = study.get("people", 0)  # Earlier releases did not store it, and SMILE names nobody.
    what = {0: "", 1: "one person's "}.get(count, f"{count} people's ") + "simulated " * summary["simulated"]
    noun = "features" if data["dataset"] in (TABLE, ARRAYS) and summary.get("features") else "recordings"
    if data["dataset"] in ("folder", TABLE):
        source = PurePath(data["source"])
        what += f"{noun} in {'/'.join(source.parts[-2 if source.suffix else -1 :]) or source}"
    elif data["dataset"] == ARRAYS:
        what += noun
    else:
        names = data["corpora"] if data["dataset"] == "joint" else [data["dataset"]]
        what += f"recordings of {', '.join(datasets_tfds.builder_class(name).DESCRIPTION.title for name in names)}"
    if count > 1:
        what += ", one model per person" if study["per_person"] else ", trained across people"
    return f"{'The default model' if model == DEFAULT_MODEL else model} on {what}"


def scope(summary: dict[str, Any]) -> Iterator[str]:
    """Yields sentences on whose models these are, what the score carries over to, and how to test the rest."""
    design, study = summary["design"], summary["study"]
    held_out, new = design["held_out"], _NEW[design["held_out"]]
    if held_out != "stimulus" and study["stimuli"]:
        new += ", with new stimuli" if study["stimuli"] == "new" else ", with the same stimuli"
    if study["people"] == 1:
        new, whose = new.replace("people", "person"), "All models are of one person"
    else:
        whose = "There is one model per person" if study["per_person"] else "Each model learns from several people"
    link = "the score carries over to" if summary["statistics"]["above_chance"] else "the test is on"
    yield f"{whose}, and {link} {new}."

    questions, both = {}, "cross_subject_stimulus"
    if held_out not in ("session", "person") and design["confound"] != "stimulus":
        questions["on another day"] = "cross_session"
    if held_out != "person" and not design["identification"]:
        # Where the stimulus gives the class, new people who saw the same ones would prove nothing.
        questions["for new people"] = both if design["by_stimulus"] and both in study["protocols"] else "loso"
    if study["stimuli"] == "same":
        questions["for new stimuli"] = both if held_out == "person" else "cross_stimulus"
    ways = [
        f"{what} ({how_to_run(summary, protocol) if protocol in study['protocols'] else 'that needs more data'})"
        for what, protocol in questions.items()
    ]
    if ways:
        yield f"It cannot show how the model would do {', or '.join(ways)}."


def how_to_run(summary: dict[str, Any], protocol: str) -> str:
    """Returns what to change in the command, or in the call of `evaluate`, to run another protocol."""
    if "name" in summary:
        return f"repeat with protocol={protocol!r}"
    emptied = " --config.protocol.test_subjects=" * bool(summary["config"]["protocol"]["test_subjects"])
    return f"repeat with --config.protocol.name={protocol}{emptied}"
