"""Simulated trials with a known effect, and synthetic external controls."""

from ._synthesis import synthesize_controls
from ._trial import make_trial

__all__ = ["make_trial", "synthesize_controls"]
