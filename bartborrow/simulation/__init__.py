"""Simulation studies and trial design: many replicates, on any joblib backend, with checkpoints."""

from ._calibrate import Calibration, calibrate
from ._characteristics import OperatingCharacteristics, operating_characteristics
from ._simulate import simulate

__all__ = [
    "Calibration",
    "OperatingCharacteristics",
    "calibrate",
    "operating_characteristics",
    "simulate",
]
