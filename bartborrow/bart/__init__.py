"""Bayesian additive regression trees."""

from bartborrow.bart._classifier import BARTClassifier
from bartborrow.bart._regressor import BARTRegressor
from bartborrow.bart._survival import BARTSurvival

__all__ = ["BARTClassifier", "BARTRegressor", "BARTSurvival"]
