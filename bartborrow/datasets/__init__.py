"""Simulated trials with a known effect, and synthetic external controls."""

from ._trial import make_trial

__all__ = ["make_trial"]
