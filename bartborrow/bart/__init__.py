"""Bayesian additive regression trees."""

from bartborrow.bart._classifier import BARTClassifier
from bartborrow.bart._regressor import BARTRegressor

__all__ = ["BARTClassifier", "BARTRegressor"]
