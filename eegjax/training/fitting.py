"""Fitting the members of any model, in the way that its kind needs."""

import dataclasses
from collections.abc import Sequence

import jax

from eegjax.data.trials import Note
from eegjax.evaluation import baselines as trivial
from eegjax.hosts import on_leader
from eegjax.models.convex import ConvexModel
from eegjax.models.registry import is_shipped
from eegjax.progress import progress_bar
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.cohort import Cohort
from eegjax.training.devices import choose_layout
from eegjax.training.inputs import Inputs
from eegjax.training.linear import solve_folds
from eegjax.training.member import Member, Outcome
from eegjax.training.memory import default_budget, fit_into
from eegjax.training.program import Settings, Task


@dataclasses.dataclass(frozen=True)
class Resources:
    """How the work may be spread. None leaves a choice to the device."""

    width: int | None = None
    memory_gb: float | None = None
    parallel: str = "shard_map"

    def budget(self) -> int:
        """Returns the bytes to plan with, which are the same on every host."""
        if self.memory_gb is not None:
            return round(self.memory_gb * 1e9)
        return on_leader(lambda: default_budget(jax.local_devices()[0]))


@dataclasses.dataclass(frozen=True)
class Job:
    """Members that share a model, its inputs and its settings."""

    model: str
    inputs: Inputs
    settings: Settings
    members: Sequence[Member]

    def cohort(self, resources: Resources) -> Cohort:
        """Returns the cohort of a model that trains by epochs, laid out to fit the memory."""
        network, trials, windowing = self.inputs
        assert network is not None
        task = Task(network, trials, windowing, self.settings)
        # Only in our own models is every statistic over the batch known, so only their batches can be split.
        divisible = self.settings.batch_size if is_shipped(type(network)) else 1
        layout = choose_layout(
            len(self.members), width=resources.width, batch_size=divisible, parallel=resources.parallel
        )
        return Cohort(task, self.members, fit_into(resources.budget(), layout, task, self.members))

    def run(self, resources: Resources, checkpoints: Checkpoints | None = None) -> tuple[list[Outcome], list[Note]]:
        """Returns each member's outcome, and what the user should know about the training."""
        network, trials, windowing = self.inputs
        if network is None:
            return [trivial.guess(self.model, trials, member, windowing) for member in self.members], []
        with progress_bar(f"Training {len(self.members)} x {self.model}", at_once=True) as progress:
            if isinstance(network, ConvexModel):
                return solve_folds(
                    network,
                    trials,
                    self.members,
                    windowing=windowing,
                    balance_classes=self.settings.balance_classes,
                    width=resources.width,
                    progress=progress,
                    checkpoints=checkpoints,
                )
            cohort = self.cohort(resources)
            return cohort.run(progress, checkpoints), cohort.notes
