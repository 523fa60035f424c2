"""Finds which files a study has, and whose they are: by a manifest, a pattern of names or a BIDS root."""
