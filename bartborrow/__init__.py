"""Fast BART for scikit-learn, and borrowing of external controls in clinical trials."""

from bartborrow.bart import BARTClassifier, BARTRegressor, BARTSurvival
from bartborrow.effect import ExternalControlEffect
from bartborrow.hierarchical import (
    HLMClassifier,
    HLMRegressor,
    HLMSurvival,
    NNHMClassifier,
    NNHMRegressor,
    NNHMSurvival,
)
from bartborrow.posterior import Posterior

__version__ = "0.1.0"

__all__ = [
    "BARTClassifier",
    "BARTRegressor",
    "BARTSurvival",
    "ExternalControlEffect",
    "HLMClassifier",
    "HLMRegressor",
    "HLMSurvival",
    "NNHMClassifier",
    "NNHMRegressor",
    "NNHMSurvival",
    "Posterior",
    "__version__",
]
