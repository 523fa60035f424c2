"""What people read of a run: the console summary, the HTML report with its figures and tables, and TensorBoard."""
