"""Cuts opened recordings into trials, and gives those their channels, ids and classes."""
