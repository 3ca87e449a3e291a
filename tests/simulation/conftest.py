"""A study whose every metric is known exactly, and which costs almost nothing to run."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from bartborrow import ExternalControlEffect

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


class KnownVariance(BaseEstimator):
    """An outcome model with a mean for each source, flat priors and an error SD of 1."""

    def __init__(self, source=None, n_draws=1000, fail_above=np.inf, random_state=None):
        self.source = source
        self.n_draws = n_draws
        self.fail_above = fail_above
        self.random_state = random_state

    def fit(self, X, y):
        self.sources_, codes, sizes = np.unique(
            np.asarray(X)[:, -1], return_inverse=True, return_counts=True
        )
        means = np.bincount(codes, y) / sizes
        if means.max() > self.fail_above:
            raise ArithmeticError("too high")
        noise = np.random.default_rng(self.random_state).normal(size=(self.n_draws, len(sizes)))
        self.means_ = means + (noise - noise.mean(axis=0)) / np.sqrt(sizes)
        return self

    def predict_draws(self, X):
        return self.means_[:, self.sources_.searchsorted(np.asarray(X)[:, -1])]

    def outcome_sd(self, X):
        return np.ones(len(X))


@pytest.fixture(scope="session")
def normal_design():
    """Make an analysis by `KnownVariance`, and 100 external controls of mean 0 and SD 1."""

    def make(borrowing="robust", **parameters):
        model = ExternalControlEffect(KnownVariance(**parameters), borrowing=borrowing)
        y = norm.ppf((np.arange(100) + 0.5) / 100)
        return model, np.zeros((100, 1)), y / y.std(ddof=1)

    return make


@pytest.fixture(scope="session")
def exact_success():
    """The probability that `normal_design` succeeds with 20 patients an arm, by quadrature."""

    def success(design, drift, effect, threshold):
        n, n_external, scale = 20, 100, 0.1
        if design == "none":
            return norm.cdf(effect / np.sqrt(2 / n) - norm.ppf(threshold))
        if design == "pooled":
            share = n / (n + n_external)
            needed = norm.ppf(threshold) * np.sqrt(1 / n + 1 / (n + n_external))
            return norm.cdf((effect + (1 - share) * drift - needed) / np.sqrt((1 + share**2) / n))
        weight, control = float(design.split()[1]), drift + NORMAL_QUANTILES[5::10] / np.sqrt(n)
        prior = 1 / n_external + scale**2
        agrees = weight * norm.pdf(control, 0, np.sqrt(1 / n + prior))
        agrees /= agrees + (1 - weight) * norm.pdf(0)
        variance = 1 / (n + 1 / prior)
        treated = np.linspace(-2, 3, 251)[:, None]
        probability = agrees * norm.cdf(treated, n * variance * control, np.sqrt(1 / n + variance))
        probability += (1 - agrees) * norm.cdf(treated, control, np.sqrt(2 / n))
        needed = [np.interp(threshold, column, treated[:, 0]) for column in probability.T]
        return norm.sf(needed, drift + effect, np.sqrt(1 / n)).mean()

    return success
