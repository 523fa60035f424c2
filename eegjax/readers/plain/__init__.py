"""Opens tables and arrays of samples, in which no header says what each column is."""
