"""Neural networks, trained side by side: `training.py` has the steps of one, and `cohort.py` the loop over all."""
