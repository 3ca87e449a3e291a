import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator


class ExactLinear(BaseEstimator):
    """A user's own outcome model, with no more of the protocol than is required.

    It has shared slopes, an intercept for each source, flat priors and an error SD of 1, so its
    posterior is the normal distribution of least squares.
    """

    def __init__(self, source=None, n_chains=2, n_draws=2000, random_state=None):
        self.source = source
        self.n_chains = n_chains
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X, y):
        self.X_, self.y_ = X, y
        self.sources_ = [] if self.source is None else sorted(set(np.asarray(X)[:, -1]), key=str)
        design = self._design(X)
        covariance = np.linalg.inv(design.T @ design)
        noise = np.random.default_rng(self.random_state).standard_normal(
            (self.n_chains * self.n_draws, design.shape[1])
        )
        self.coef_ = covariance @ design.T @ y + noise @ np.linalg.cholesky(covariance).T
        return self

    def predict_draws(self, X):
        return self.coef_ @ self._design(X).T

    def _design(self, X):
        X = np.asarray(X)
        if self.source is None:
            return np.column_stack([X, np.ones(len(X))]).astype(float)
        assert set(X[:, -1]) <= set(self.sources_)
        return np.column_stack([X[:, :-1], *(X[:, -1] == s for s in self.sources_)]).astype(float)


@pytest.fixture
def Linear():
    return ExactLinear


@pytest.fixture
def trial():
    """30 treated and 20 control patients, and sources 1 and 2 of 40 and 60, in shuffled order."""
    rng = np.random.default_rng(0)
    treatment = np.repeat([1, 0, 0, 0], [30, 20, 40, 60])
    source = np.repeat([0, 0, 1, 2], [30, 20, 40, 60])
    age = rng.normal(source, 1.0)
    dose = rng.normal(size=150)
    y = age + treatment * (2 + 3 * dose) + np.array([0, 1.5, -4])[source] + rng.normal(size=150)
    X = pd.DataFrame({"source": source, "age": age, "treatment": treatment, "dose": dose})
    order = rng.permutation(150)
    return X.iloc[order], y[order]
