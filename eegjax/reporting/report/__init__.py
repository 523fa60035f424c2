"""`report.html`, with its figures and tables, from what a work directory holds."""

from eegjax.reporting.report.page import write_report

__all__ = ["write_report"]
