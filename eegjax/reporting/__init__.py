"""From predictions to scores, tables and files."""
