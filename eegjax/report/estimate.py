"""What a run would do and cost, from a few measured steps."""

from collections.abc import Sequence

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from eegjax.console import note_view
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.methods.forecast import duration
from eegjax.methods.method import Member, Method, Study
from eegjax.methods.network.cohort import estimate_seconds
from eegjax.methods.network.memory import member_bytes, members_per_memory, signal_bytes
from eegjax.methods.network.training import NetworkMethod
from eegjax.splits import Fold

_FOLDS_SHOWN = 10


def estimate_view(method: Method, study: Study, members: Sequence[Member], *, caveats: Sequence[str]) -> Group:
    """Returns the folds, and each cohort's layout, memory and time. It fills the caches, but no work directory."""
    trials, windowing = study.trials, study.windowing
    described = [_describe(fitting.models()[0], study, cohort) for fitting, cohort in method.cohorts(study, members)]
    total = sum(seconds for _, seconds in described)
    folds = [member.fold for member in members if member.fold.labels is None]
    return Group(
        Text(f"{len(folds)} folds, as trials (windows):"),
        _fold_table(trials, windowing, folds),
        *(Text(text) for text, _ in described),
        *([Text(f"Estimated training time: {duration(total)}, without checkpoints.", style="bold")] if total else []),
        *map(note_view, trials.notes),
        *(Text(text, style="bold yellow") for text in caveats),
    )


def _fold_table(trials: Trials, windowing: Windowing, folds: Sequence[Fold]) -> Table:
    table = Table("Fold", "Training", "Validation", "Test", box=box.SIMPLE_HEAD)
    for fold in folds[:_FOLDS_SHOWN]:
        sides = (fold.train, fold.validation, fold.test)
        table.add_row(Text(fold.name), *(f"{len(rows)} ({len(windowing.cut(trials, rows))})" for rows in sides))
    if len(folds) > _FOLDS_SHOWN:
        table.add_row(f"and {len(folds) - _FOLDS_SHOWN} more")
    return table


def _describe(method: Method, study: Study, members: Sequence[Member]) -> tuple[str, float]:
    title = f"{len(members)} x {method.name}"
    if not isinstance(method, NetworkMethod):
        return f"{title}: it has no epochs, and its time is not estimated.", 0
    network, feed = method.on_devices(study, members)
    layout, seconds = feed.layout, estimate_seconds(network, feed)
    split = f", each batch split over {layout.splits}" if layout.splits > 1 else ""
    models = member_bytes(feed, network.module, network.fast_layers) * members_per_memory(feed)
    lines = (
        f"{title}, {network.epochs} epochs in batches of {feed.batch_size}",
        f"Cohort width {layout.width} on {len(layout.devices)} {layout.devices[0].platform} devices{split}",
        f"Memory {'for all devices' if layout.on_cpu else 'per device'}: {signal_bytes(feed) / 1e9:.2f} GB of signal"
        f"{' (streamed)' * layout.streamed} and {models / 1e9:.2f} GB of models, "
        f"within a budget of {network.placement.budget() / 1e9:.2f} GB",
        f"Time: {duration(seconds)}",
    )
    return "\n  ".join(lines), seconds
