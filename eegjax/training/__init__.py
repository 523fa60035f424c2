"""Training many small models at once. `cohort.fit` is the way in, and nothing here reads a config."""
