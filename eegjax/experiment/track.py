"""A whole track of the EEGain challenge: one procedure on every corpus and target."""

import copy
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.challenges.eegain_tracks import ROWS, Row
from eegjax.console import show
from eegjax.errors import UserError
from eegjax.experiment.identity import describe_run
from eegjax.experiment.run import run_plan
from eegjax.experiment.workdir import plan_in, require_no_conflict
from eegjax.readers.sources import find_sources, missing_message

PROTOCOLS = {"dependent": "loto", "independent": "fixed"}


def run_track(config: ConfigDict, track: str, workdir: Path, *, overwrite: bool) -> Mapping[Row, dict[str, Any]]:
    """Returns the summary of each row whose corpus is there. The resolved config gives all but corpus and protocol."""
    corpora = list(dict.fromkeys(dataset for dataset, _ in ROWS))
    sources = find_sources(config, corpora)
    if not sources:
        raise UserError(missing_message(config, corpora))
    if missing := [name for name in corpora if name not in sources]:
        show(missing_message(config, missing))

    runs = {}
    for dataset, target in (row for row in ROWS if row[0] in sources):
        own, folder = copy.deepcopy(config), workdir / f"{dataset}_{target}"
        own.data.update(dataset=dataset, target=target, source=sources[dataset], sources=())
        own.protocol.name = PROTOCOLS[track]
        # All of them first, so that no mistake shows only after days of training.
        own, plan = plan_in(own, folder, overwrite=overwrite)
        if not overwrite:
            require_no_conflict(folder, describe_run(own, plan), plan)
        runs[dataset, target] = own, plan, folder
    summaries = {}
    for row, (own, plan, folder) in runs.items():
        show(" ".join(row))
        summaries[row] = run_plan(own, plan, folder, overwrite=overwrite, started=time.perf_counter()).summary
    return summaries
