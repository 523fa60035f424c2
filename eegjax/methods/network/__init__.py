"""Neural networks, trained side by side: `training.py` is the method, `steps.py` one's steps, `cohort.py` the loop."""
