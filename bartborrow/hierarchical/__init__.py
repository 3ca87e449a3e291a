"""The hierarchical baselines: a linear model and a normal-normal model of the sources."""

from bartborrow.hierarchical._classifiers import HLMClassifier, NNHMClassifier
from bartborrow.hierarchical._regressors import HLMRegressor, NNHMRegressor
from bartborrow.hierarchical._survival import HLMSurvival, NNHMSurvival

__all__ = [
    "HLMClassifier",
    "HLMRegressor",
    "HLMSurvival",
    "NNHMClassifier",
    "NNHMRegressor",
    "NNHMSurvival",
]
