"""The library's functions for windows in memory."""
