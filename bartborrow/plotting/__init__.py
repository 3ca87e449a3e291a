"""Figures of a trial analysis, as scikit-learn style displays. Drawing needs the ``plot`` extra."""

from bartborrow.plotting._comparison import ComparisonDisplay
from bartborrow.plotting._patients import PatientEffectDisplay
from bartborrow.plotting._posterior import PosteriorDisplay, TraceDisplay
from bartborrow.plotting._surface import SurfaceDisplay
from bartborrow.plotting._tree import TreeDisplay

__all__ = [
    "ComparisonDisplay",
    "PatientEffectDisplay",
    "PosteriorDisplay",
    "SurfaceDisplay",
    "TraceDisplay",
    "TreeDisplay",
]
