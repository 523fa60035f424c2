"""Training many small models at once."""
