"""Opens a table with a row of features for each window."""
