"""A study whose every metric is known exactly, and which costs almost nothing to run."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

NORMAL_QUANTILES = norm.ppf((np.arange(2000) + 0.5) / 2000)


class NormalMean(BaseEstimator):
    """The posterior N(mean(y) + shift, sd²), which can be made to fail or warn."""

    source = None

    def __init__(self, shift=0.0, sd=0.5, fail_above=np.inf, warn_above=np.inf, n_jobs=None):
        self.shift = shift
        self.sd = sd
        self.fail_above = fail_above
        self.warn_above = warn_above
        self.n_jobs = n_jobs

    def fit(self, X, y):
        if y.mean() > self.fail_above:
            raise ArithmeticError("too high")
        for _ in range(3 * (y.mean() > self.warn_above)):
            warnings.warn(f"mean {y.mean():.3f}", ConvergenceWarning, stacklevel=2)
        self.mean_ = y.mean() + self.shift
        self.cate_ = SimpleNamespace(draws=self.mean_ + self.sd * NORMAL_QUANTILES)
        return self

    def effect(self, X):
        return np.full(len(X), self.mean_)


class FourPatients:
    """Four N(effect, 1) outcomes, whose mean has a standard error of 0.5."""

    def __init__(self, effect=0.0):
        self.effect = effect

    def __call__(self, random_state):
        # RandomState's stream is frozen, so the stored checkpoint replays under any NumPy.
        y = np.random.RandomState(random_state).normal(self.effect, size=4)
        truth = {"true_cate": self.effect, "true_effect": np.full(4, self.effect)}
        return {"X": np.zeros((4, 1)), "y": y, **truth}


@pytest.fixture
def normal_mean():
    return NormalMean


@pytest.fixture
def four_patients():
    return FourPatients
