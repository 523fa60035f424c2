"""Combines several corpora into one set of trials, on the channels that they share."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from eegjax.data.channels import pick_channels
from eegjax.data.targets import RATINGS
from eegjax.data.trials import RAW, UNLABELLED, Trials
from eegjax.readers.corpora.published import default_threshold

JOINABLE = ("mahnob", "dreamer", "seed", "seed_iv", "deap", "amigos")
THRESHOLD = 0.5

# Which classes count as low (0) and as high (1). A class that is not listed has no such rating.
_CLASS_RATINGS = {
    "seed": {"valence": {"negative": 0, "positive": 1}},
    "seed_iv": {
        "valence": {"sad": 0, "fear": 0, "happy": 1},
        "arousal": {"sad": 0, "neutral": 0, "fear": 1, "happy": 1},
    },
}


def join_corpora(corpora: Mapping[str, Trials]) -> Trials:
    """Returns all trials in one table. Ratings become 0 for low and 1 for high, each on its own corpus's scale."""
    first, *others = corpora.values()
    shared = [name for name in first.ch_names if all(name in trials.ch_names for trials in others)]
    parts = {name: pick_channels(trials, shared) for name, trials in corpora.items()}
    return Trials(
        table=pd.concat([_with_binary_ratings(name, trials) for name, trials in parts.items()], ignore_index=True),
        readers=[reader for trials in parts.values() for reader in trials.readers],
        ch_names=tuple(shared),
        class_names=(),
        notes=tuple(
            dataclasses.replace(note, message=f"{name}: {note.message}")
            for name, trials in parts.items()
            for note in trials.notes
        ),
        simulated=any(trials.simulated for trials in parts.values()),
    )


def _with_binary_ratings(name: str, trials: Trials) -> pd.DataFrame:
    table = trials.table
    if name in _CLASS_RATINGS:
        classes = table["label"].map(dict(enumerate(trials.class_names)))
        ratings = {key: classes.map(_CLASS_RATINGS[name].get(key, {})).astype(float) for key in RATINGS}
    else:
        ratings = {key: np.where(table[key].isna(), np.nan, table[key] > default_threshold(name)) for key in RATINGS}
    ratings |= {RAW + key: table[key] for key in RATINGS}
    return table.assign(label=UNLABELLED, **ratings)
