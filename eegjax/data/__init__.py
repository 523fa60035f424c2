"""From files to preprocessed trials and their windows."""
