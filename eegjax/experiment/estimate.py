"""What a run would do and cost, from a few measured steps."""

import datetime

from ml_collections import ConfigDict
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from eegjax.console import note_view
from eegjax.evaluation.verdict import caveats
from eegjax.experiment.jobs import list_jobs, resources_of
from eegjax.experiment.outputs import marks_of
from eegjax.experiment.plan import Plan, make_plan
from eegjax.models.registry import find_network, has_epochs
from eegjax.training.fitting import Job, Resources
from eegjax.training.memory import footprint
from eegjax.training.timing import estimate_seconds

_FOLDS_SHOWN = 10


def estimate_view(config: ConfigDict) -> Group:
    """Returns the folds, and each cohort's layout, memory and time. It fills the caches, but no work directory."""
    plan, resources = make_plan(config), resources_of(config)
    described = [_describe(job, resources) for job in list_jobs(config, plan)]
    total = sum(seconds for _, seconds in described)
    return Group(
        Text(f"{len(plan.folds)} folds, as trials (windows):"),
        _fold_table(plan),
        *(Text(text) for text, _ in described),
        *([Text(f"Estimated training time: {_duration(total)}, without checkpoints.", style="bold")] if total else []),
        *map(note_view, plan.trials.notes),
        *(Text(text, style="bold yellow") for text in caveats(marks_of(config, plan))),
    )


def _fold_table(plan: Plan) -> Table:
    table = Table("Fold", "Training", "Validation", "Test", box=box.SIMPLE_HEAD)
    for fold in plan.folds[:_FOLDS_SHOWN]:
        sides = (fold.train, fold.validation, fold.test)
        table.add_row(
            Text(fold.name), *(f"{len(rows)} ({len(plan.windowing.cut(plan.trials, rows))})" for rows in sides)
        )
    if len(plan.folds) > _FOLDS_SHOWN:
        table.add_row(f"and {len(plan.folds) - _FOLDS_SHOWN} more")
    return table


def _describe(job: Job, resources: Resources) -> tuple[str, float]:
    title = f"{len(job.members)} x {job.model}"
    if not has_epochs(find_network(job.model)):
        return f"{title}: it has no epochs, and its time is not estimated.", 0
    cohort = job.cohort(resources)
    layout, memory = cohort.layout, footprint(cohort.layout, cohort.task, cohort.members)
    seconds = estimate_seconds(cohort.task, cohort.members, layout)
    split = f", each batch split over {layout.splits}" if layout.splits > 1 else ""
    lines = (
        f"{title}, {job.settings.epochs} epochs in batches of {job.settings.batch_size}",
        f"Cohort width {layout.width} on {len(layout.devices)} {layout.devices[0].platform} devices{split}",
        f"Memory {'for all devices' if layout.on_cpu else 'per device'}: {memory.signal / 1e9:.2f} GB of signal"
        f"{' (streamed)' * layout.streamed} and {memory.members / 1e9:.2f} GB of models, "
        f"within a budget of {resources.budget() / 1e9:.2f} GB",
        f"Time: {_duration(seconds)}",
    )
    return "\n  ".join(lines), seconds


def _duration(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))
