"""Training all members of a plan, and choosing among them."""

from ml_collections import ConfigDict

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.experiment.jobs import list_jobs, resources_of
from eegjax.experiment.plan import Plan
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.choice import Choice, choose
from eegjax.training.member import Outcome, divergence_notes


def train_plan(
    config: ConfigDict, plan: Plan, checkpoints: Checkpoints | None = None
) -> tuple[list[Choice], list[Note]]:
    """Returns the choice of each of `plan.all_folds`, and what the user should know about the training."""
    outcomes: dict[str, Outcome] = {}
    notes: list[Note] = []
    for job in list_jobs(config, plan):
        found, remarks = job.run(resources_of(config), checkpoints)
        outcomes.update(zip((member.name for member in job.members), found, strict=True))
        notes += [*remarks, *divergence_notes(job.members, found)]
    choices = list(choose(config, plan, outcomes))
    if not any(choice.parts for choice in choices[: len(plan.folds)]):
        raise UserError("Every model diverged, so there is nothing to score. Lower train.learning_rate.")
    return choices, notes
