"""Training a cohort: members in groups that fill the devices, epoch by epoch."""

from collections.abc import Iterator, Sequence

import flax.linen as nn
import jax

from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.progress import Report
from eegjax.training.devices import Layout, choose_layout
from eegjax.training.group import Group
from eegjax.training.member import Member, Outcome
from eegjax.training.program import Program, Settings


class Cohort:
    """Members that share a model. Each ends as it would have alone, to rounding."""

    def __init__(
        self,
        model: nn.Module,
        trials: Trials,
        members: Sequence[Member],
        *,
        windowing: Windowing,
        settings: Settings,
        layout: Layout | None = None,
    ) -> None:
        self.layout = layout = layout or choose_layout(len(members))
        self.groups = layout.split(members)
        self.program = Program(model, trials, self.groups, windowing=windowing, settings=settings, layout=layout)

    def run(self, progress: Report | None = None) -> Iterator[Outcome]:
        """Yields each member's outcome, in order. `progress` gets the epochs done and to do, over all groups."""
        epochs = self.program.settings.epochs
        for number, members in enumerate(self.groups):
            group = Group(self.program, members)
            state, records = group.initial_state(), []
            for epoch in range(1, epochs + 1):
                state, record = group.validate(group.train_epoch(state, epoch), epoch)
                records.append(record)
                # Waiting for the epoch before lets the host shuffle while the devices train.
                if epoch > 1:
                    records[-2] = jax.device_get(records[-2])
                if progress is not None:
                    progress(number * epochs + epoch - 1, len(self.groups) * epochs)
            yield from group.finish(state, jax.device_get(records))
            del group  # Or two groups' signals would be in memory at once.
