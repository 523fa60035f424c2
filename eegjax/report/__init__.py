"""A run's reports: the console summary, the HTML page with its figures and tables, and TensorBoard curves."""
