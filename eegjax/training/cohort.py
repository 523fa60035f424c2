"""Training a cohort: members in groups that fill the devices, epoch by epoch."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.progress import Progress
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.devices import Layout
from eegjax.training.feed import rows_needed
from eegjax.training.group import Group
from eegjax.training.member import Member, Outcome
from eegjax.training.memory import is_out_of_memory, next_narrower
from eegjax.training.program import Program, Task


class Cohort:
    """Members that share a task. Each ends as it would have alone, to rounding.

    Attributes:
        members: In the order of training. Among those with the same trials, neighbours have about as many steps.
        notes: What the user should know about how they were trained.
    """

    def __init__(self, task: Task, members: Sequence[Member], layout: Layout) -> None:
        self.task, self.layout, self._given = task, layout, members
        alike = itertools.groupby(members, lambda member: rows_needed([member]).tobytes())
        self.members = [member for _, own in alike for member in sorted(own, key=lambda m: task.steps(m, "train"))]
        self.notes: list[Note] = []

    def run(self, progress: Progress | None = None, checkpoints: Checkpoints | None = None) -> list[Outcome]:
        """Returns each member's outcome. `progress` gets the epochs done and to do, over all members.

        With checkpoints, training goes on from them, and the weights stay there: hundreds would fill the memory.
        """
        outcomes = checkpoints.outcomes(self.members) if checkpoints else {}
        while len(outcomes) < len(self.members):
            try:
                self._train_the_rest(outcomes, progress, checkpoints)
            except Exception as error:
                if isinstance(error, UserError) or not is_out_of_memory(error):
                    raise
                self._narrow(error)
        return [outcomes[member.name] for member in self._given]

    def _train_the_rest(
        self, outcomes: dict[str, Outcome], progress: Progress | None, checkpoints: Checkpoints | None
    ) -> None:
        # Shapes come from all members, finished or not, so that a resumed run computes the very same numbers.
        program, epochs = Program(self.task, self.members, self.layout), self.task.settings.epochs

        def standing(member: Member) -> int | None:
            return None if member.name in outcomes else checkpoints.epochs_done(member) if checkpoints else 0

        runs = [(done, list(run)) for done, run in itertools.groupby(self.members, standing) if done is not None]
        for done, members in ((done, members) for done, run in runs for members in self.layout.split(run)):
            group = Group(program, members, checkpoints.snapshots(members) if checkpoints and done else ())
            while group.epochs_done < epochs:
                group.run_epoch()
                if progress is not None:
                    finished = len(outcomes) * epochs + len(members) * (group.epochs_done - 1)
                    progress(finished, len(self.members) * epochs)
                if checkpoints and group.epochs_done < epochs and checkpoints.is_due():
                    checkpoints.save_snapshots(members, group.snapshots())
            found = list(group.outcomes())
            del group  # It holds on to the signal, which the next group may replace.
            if checkpoints:
                checkpoints.save_outcomes(members, found)
                found = [dataclasses.replace(outcome, fitted={}) for outcome in found]
            outcomes.update(zip((member.name for member in members), found, strict=True))

    def _narrow(self, error: Exception) -> None:
        narrower = next_narrower(self.layout)
        # Hosts cannot agree on a new layout after one of them has dropped out of a computation.
        if narrower is None or jax.process_count() > 1:
            way_out = "train.batch_size or data.window_seconds" if narrower is None else "cohort.memory_gb"
            raise UserError(f"Memory ran out: {str(error).splitlines()[0]} Lower {way_out}.") from error
        change = "the signal streamed from the host" if narrower.streamed else f"{narrower.width} models per device"
        self.notes.append(Note("warning", f"Memory ran out, so training went on with {change}."))
        self.layout = narrower
