"""Protocols: from a trial table to folds that keep every trial on one side."""

from eegjax.splits.folds import Fold, check_fold, fold_notes, make_folds, of_unseen_people
from eegjax.splits.protocols import PROTOCOLS

__all__ = ["PROTOCOLS", "Fold", "check_fold", "fold_notes", "make_folds", "of_unseen_people"]
