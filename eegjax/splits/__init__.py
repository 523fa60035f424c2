"""A study's design, and the protocols: from a trial table to folds that keep every trial on one side."""

from eegjax.splits.advice import describe_folds, describe_label, describe_study, design_notes, suitable_protocols
from eegjax.splits.design import Design
from eegjax.splits.folds import Fold, design_under, fold_notes, make_folds, of_unseen_people, training_fold
from eegjax.splits.permutations import permute_labels
from eegjax.splits.protocols import PROTOCOLS

__all__ = [
    "PROTOCOLS",
    "Design",
    "Fold",
    "describe_folds",
    "describe_label",
    "describe_study",
    "design_notes",
    "design_under",
    "fold_notes",
    "make_folds",
    "of_unseen_people",
    "permute_labels",
    "suitable_protocols",
    "training_fold",
]
