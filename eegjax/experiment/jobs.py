"""The members of a plan, in jobs that each need one compilation."""

import dataclasses

from ml_collections import ConfigDict

from eegjax.experiment.candidates import Candidate
from eegjax.experiment.plan import Plan
from eegjax.splits import Fold
from eegjax.training.fitting import Job, Resources
from eegjax.training.member import Member
from eegjax.training.program import Settings
from eegjax.training.selection import Criterion


def member_of(config: ConfigDict, candidate: Candidate, fold: Fold) -> Member:
    """Returns the model that a candidate trains on a fold."""
    return Member(fold, config.seed, candidate.learning_rate, candidate.weight_decay, candidate.label)


def list_jobs(config: ConfigDict, plan: Plan) -> list[Job]:
    """Returns the jobs. Candidates that differ only in rate or decay are members of one cohort."""
    alike: dict[tuple[int, int], list[int]] = {}
    for index, (candidate, inputs) in enumerate(zip(plan.candidates, plan.inputs, strict=True)):
        alike.setdefault((id(inputs), candidate.batch_size), []).append(index)
    jobs = []
    for indices in alike.values():
        first = plan.candidates[indices[0]]
        # A fold's candidates are neighbours, so that they share a device's copy of the signal.
        members = [member_of(config, plan.candidates[index], fold) for fold in plan.folds for index in indices]
        jobs.append(Job(first.model, plan.inputs[indices[0]], settings_of(config, first.batch_size), members))
    return jobs


def criterion_of(config: ConfigDict) -> Criterion:
    """Returns the score by which epochs and candidates are chosen."""
    return Criterion(config.train.select_by, config.train.select_per, config.protocol.vote)


def settings_of(config: ConfigDict, batch_size: int) -> Settings:
    """Returns how the members of a cohort train."""
    return Settings(
        batch_size=batch_size,
        criterion=criterion_of(config),
        rescale_crops=config.data.scaling == "trial",
        **{
            key: config.train[key]
            for key in ("epochs", "label_smoothing", "cosine_half_period", "crops_per_trial", "precision")
        },
    )


def resources_of(config: ConfigDict) -> Resources:
    """Returns how the work may be spread."""
    return Resources(**{field.name: config.cohort[field.name] for field in dataclasses.fields(Resources)})
