"""Protocols: from a trial table to folds that keep every trial on one side."""

from eegjax.splits.folds import Fold, fold_notes, make_folds, of_unseen_people, training_fold
from eegjax.splits.permutations import permute_labels
from eegjax.splits.protocols import ACROSS_PEOPLE, PROTOCOLS

__all__ = [
    "ACROSS_PEOPLE",
    "PROTOCOLS",
    "Fold",
    "fold_notes",
    "make_folds",
    "of_unseen_people",
    "permute_labels",
    "training_fold",
]
