"""Checks of what borrowing assumes."""

from bartborrow.diagnostics._source_test import SourceTestResult, source_test

__all__ = ["SourceTestResult", "source_test"]
