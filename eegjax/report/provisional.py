"""The scores so far of an unfinished run, without a verdict. Nothing is written, so the run may still be going on."""

from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Group
from rich.text import Text

from eegjax import files
from eegjax.errors import UserError, first_few
from eegjax.evaluation.predictions import trial_predictions
from eegjax.evaluation.scope import study_title
from eegjax.evaluation.verdict import caveats, target_in
from eegjax.report.summary import score_lines
from eegjax.splits import Design

PROVISIONAL, PLAN, DESIGN = "provisional", "plan.json", "design.csv"

_NO_VERDICT = (
    "These scores are PROVISIONAL and show nothing yet: there is no verdict before the run has finished, because "
    "stopping when a score looks good finds effects that are not there."
)


def person_file(person: int | str) -> str:
    """Returns the name of the file with a finished person's predictions. It has no rows if their models diverged."""
    return f"person-{person}.csv"


def provisional_view(workdir: Path) -> Group:
    """Returns the scores of the people whose folds have all finished, or raises a `UserError` if there are none."""
    if not ((folder := workdir / PROVISIONAL) / PLAN).exists():
        purposes = files.read_json(workdir / "run.json", newest=files.FORMAT_VERSION).get("folds", ["tested"])
        if "tested" not in purposes:
            raise UserError(f"{workdir} holds a final model's training, which tests nobody. `eegjax train` scores one.")
        raise UserError(
            f"{workdir} is unfinished, and keeps no scores so far: it is just starting, or an earlier release began "
            "it. If the run has stopped, repeat its command. The people who have finished are then scored here."
        )
    summary = files.read_json(folder / PLAN, newest=files.FORMAT_VERSION)
    if summary["hidden"]:
        raise UserError(f"{workdir} is unfinished, and its test labels are hidden, so it has no scores so far.")
    people = summary["folds_of_people"]
    paths = {person: path for person in people if (path := folder / person_file(person)).exists()}
    folds, total = {fold for person in paths for fold in people[person]}, len(set().union(*people.values()))
    tables = [files.read_stored_table(path) for path in paths.values()]
    extent = f"{len(paths)} of {len(people)} people and {len(folds)} of {total} folds"
    if not (tables := [table for table in tables if len(table)]):
        why = "Every model so far diverged" if paths else "A person counts once all the folds that test them are done"
        raise UserError(
            f"{workdir} is unfinished, and has no scores yet, with {extent}. {why}. If the run has stopped, repeat its "
            "command."
        )
    windows = pd.concat(tables, ignore_index=True)
    design = Design.from_stored(summary["design"], files.read_stored_table(folder / DESIGN))
    target, vote = target_in(summary), summary["config"]["protocol"]["vote"]
    levels = {"window": windows, "trial": trial_predictions(windows, target, vote=vote)}
    scores: dict[str, Any] = {
        level: target.scored(table, within_people=design.within_people) for level, table in levels.items()
    }

    classes, remarks = summary["class_names"], []
    if untested := [name for label, name in enumerate(classes) if not (windows["label"] == label).any()]:
        remarks.append(f"No trial of these classes has been tested yet: {first_few(untested, 5)}.")
    if diverged := len(folds) - windows["fold"].nunique():
        remarks.append(f"The models of {diverged} of these folds diverged, and are in no score.")
    return Group(
        Text(f"PROVISIONAL: the run is unfinished, and these are the scores of {extent}.", style="bold yellow"),
        Text(study_title(summary), style="bold"),
        Text(f"Protocol {summary['config']['protocol']['name']}, {target.described([first_few(classes, 10)])}"),
        *score_lines(summary | {"statistics": None}, files.as_json({"scores": scores})),
        *map(Text, remarks),
        *(Text(text, style="bold yellow") for text in (_NO_VERDICT, *caveats(summary))),
    )
