"""An analysis or a design study as plain words, as JSON, and as one HTML page."""

from bartborrow.report._analysis import Analysis, analyze
from bartborrow.report._design import DesignStudy, design
from bartborrow.report._document import read_results

__all__ = ["Analysis", "DesignStudy", "analyze", "design", "read_results"]
