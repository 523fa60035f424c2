"""The `eegjax` command."""

from eegjax.cli.main import main

__all__ = ["main"]
