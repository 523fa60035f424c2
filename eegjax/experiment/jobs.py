"""The members of a plan, in jobs that each need one compilation."""

import dataclasses

from ml_collections import ConfigDict

from eegjax.experiment.plan import Plan
from eegjax.splits import Fold
from eegjax.training.augmentation import Augmentation
from eegjax.training.candidates import Candidate
from eegjax.training.fitting import Job, Resources
from eegjax.training.member import Member
from eegjax.training.program import Settings
from eegjax.training.selection import Criterion


def member_of(candidate: Candidate, fold: Fold) -> Member:
    """Returns the model that a candidate trains on a fold."""
    return Member(fold, candidate.seed, candidate.learning_rate, candidate.weight_decay, candidate.label)


def list_jobs(config: ConfigDict, plan: Plan) -> list[Job]:
    """Returns the jobs. Candidates that differ only in rate, decay or seed are members of one cohort."""
    alike: dict[tuple[int, int, bool], list[int]] = {}
    for index, (candidate, inputs) in enumerate(zip(plan.candidates, plan.inputs, strict=True)):
        alike.setdefault((id(inputs), candidate.batch_size, candidate.balance_classes), []).append(index)
    jobs = []
    for indices in alike.values():
        first = plan.candidates[indices[0]]
        # A fold's candidates are neighbours, so that they share a device's copy of the signal.
        members = [member_of(plan.candidates[index], fold) for fold in plan.all_folds for index in indices]
        jobs.append(Job(first.model, plan.inputs[indices[0]], _settings(config, first, plan.trials.sfreq), members))
    return jobs


def criterion_of(config: ConfigDict) -> Criterion:
    """Returns the score by which epochs and candidates are chosen."""
    return Criterion(config.train.select_by, config.train.select_per, config.protocol.vote)


def _settings(config: ConfigDict, candidate: Candidate, sfreq: float) -> Settings:
    augment = config.augment
    return Settings(
        batch_size=candidate.batch_size,
        balance_classes=candidate.balance_classes,
        augmentation=Augmentation(
            round(augment.shift_seconds * sfreq), augment.channel_dropout, augment.noise, augment.mixup
        ),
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
