"""Fast, leak-free cross-validation of EEG models with JAX."""
