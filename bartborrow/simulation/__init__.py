"""Simulation studies: many replicates, on any joblib backend, with checkpoints."""

from ._simulate import simulate

__all__ = ["simulate"]
