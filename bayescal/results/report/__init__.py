"""The HTML report: one file that needs no network and runs no script."""

from bayescal.results.report.page import report

__all__ = ["report"]
