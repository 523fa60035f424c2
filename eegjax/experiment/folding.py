"""The folds that a config asks for."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from eegjax.data.cache import digest
from eegjax.data.trials import UNLABELLED
from eegjax.errors import UserError
from eegjax.models.convex import ConvexModel
from eegjax.models.registry import find_network
from eegjax.splits import PROTOCOLS, Design, Fold, make_folds, permute_labels, training_fold
from eegjax.training.candidates import Candidate, count_choices

PERMUTED = "permutation"


def protocol_folds(
    config: ConfigDict, table: pd.DataFrame, design: Design, candidates: Sequence[Candidate]
) -> list[Fold]:
    """Returns the folds of the config's protocol."""
    folds = make_folds(
        table,
        config.protocol.name,
        validation_fraction=_fraction(config, candidates, shown=(table["label"] == UNLABELLED).any()),
        test_subjects=config.protocol.test_subjects,
        num_folds=config.protocol.num_folds,
        design=design,
        balance=config.protocol.balance,
        allow_confounded=config.protocol.allow_confounded,
        seed=config.seed,
    )
    return [_checked(config, fold, candidates) for fold in folds]


def untested_fold(
    config: ConfigDict, table: pd.DataFrame, rows: np.ndarray, candidates: Sequence[Candidate], name: str
) -> Fold:
    """Returns a fold that trains and validates on these rows, as the protocol would, and tests on nothing."""
    by_people = PROTOCOLS[config.protocol.name].holds_out in ("person", None) and config.data.target != "subject"
    fraction = _fraction(config, candidates, shown=False)
    return _checked(
        config, training_fold(table, rows, name, by_people=by_people, fraction=fraction, seed=config.seed), candidates
    )


def permuted_folds(
    config: ConfigDict, table: pd.DataFrame, design: Design, candidates: Sequence[Candidate]
) -> list[list[Fold]]:
    """Returns the folds of each permutation, drawn anew, because validation sets and strata depend on the labels."""
    if config.protocol.permutations and (table["label"] == UNLABELLED).any():
        raise UserError("The test labels are hidden, so there is no score to test. Set protocol.permutations to 0.")
    permutations = []
    for number in range(1, config.protocol.permutations + 1):
        labels = permute_labels(table, design, np.random.default_rng([config.seed, number]))
        folds = protocol_folds(config, table.assign(label=labels), design, candidates)
        # The labels are part of the name, so that a checkpoint is never taken for that of other labels.
        name = f"{PERMUTED} {number}-{digest(labels)[:8]}"
        permutations.append([dataclasses.replace(own, name=f"{name}/{own.name}", labels=labels) for own in folds])
    return permutations


def _fraction(config: ConfigDict, candidates: Sequence[Candidate], *, shown: bool) -> float:
    """A convex model has no epoch to choose, so unless validation has another use, it fits those trials as well."""
    convex = all(issubclass(find_network(own.model) or object, ConvexModel) for own in candidates)
    return 0 if convex and not shown and count_choices(config, candidates) == 1 else config.protocol.validation_fraction


def _checked(config: ConfigDict, fold: Fold, candidates: Sequence[Candidate]) -> Fold:
    if (count := count_choices(config, candidates)) > 1 and not len(fold.validation):
        raise UserError(
            f"The config lists {count} candidates, but fold {fold.name!r} has no validation trials to choose on. "
            "Give each key one value, set model.combine='average', or raise protocol.validation_fraction."
        )
    return fold
