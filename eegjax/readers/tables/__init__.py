"""Reads manifests and tables of samples, detecting their encoding, separator, decimal mark and header."""

from eegjax.readers.tables.signals import SignalTable, read_signal_table
from eegjax.readers.tables.table import Table, read_table

__all__ = ["SignalTable", "Table", "read_signal_table", "read_table"]
