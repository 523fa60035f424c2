"""Manifests and signal tables, read as people really save them."""

from eegjax.readers.tables.signals import read_signal_table
from eegjax.readers.tables.table import Table, read_table

__all__ = ["Table", "read_signal_table", "read_table"]
