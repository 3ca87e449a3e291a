from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.base import BaseEstimator

from bartborrow import ExternalControlEffect


class NormalMeans(BaseEstimator):
    """Each source has a mean with the prior N(0, prior_sd^2), and the error SD is 1.

    The draws follow the exact posterior, with an autocorrelation of `rho`.
    """

    def __init__(
        self, source=None, prior_sd=100.0, rho=0.0, n_chains=2, n_draws=4000, random_state=None
    ):
        self.source = source
        self.prior_sd = prior_sd
        self.rho = rho
        self.n_chains = n_chains
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X, y):
        self.sources_, codes = np.unique(X[self.source], return_inverse=True)
        variances = 1 / (np.bincount(codes) + self.prior_sd**-2)
        # Fits to different rows get unrelated draws from one seed, as BART's chains soon do.
        rng = np.random.default_rng([self.random_state, len(y)])
        z = rng.standard_normal((2, self.n_chains * self.n_draws, len(variances)))
        z[0, 1:] *= np.sqrt(1 - self.rho**2)
        noise = lfilter([1], [1, -self.rho], z[0], axis=0)
        self.means_ = variances * np.bincount(codes, y) + np.sqrt(variances) * noise
        self.prior_ = self.prior_sd * z[1]
        return self

    def predict_draws(self, X):
        return self.means_[:, np.searchsorted(self.sources_, X[self.source])]

    def prior_draws(self, X):
        return self.prior_[:, np.searchsorted(self.sources_, X[self.source])]

    def outcome_sd(self, X):
        return np.ones(len(X))


class NormalTrial:
    """Groups of (patients, exact mean): the treated, the trial's controls, then sources 1, 2..."""

    def __init__(self, *groups):
        self.sizes, self.means = (np.array(part) for part in zip(*groups, strict=True))
        group = np.repeat(np.arange(len(groups)), self.sizes)
        self.X = pd.DataFrame({"treatment": 1 * (group == 0), "source": np.maximum(group - 1, 0)})
        self.y = np.concatenate([mean + np.linspace(-1, 1, n) for n, mean in groups])
        self.data = self.X, self.y

    def model(self, borrowing="robust", **settings):
        model = ExternalControlEffect(NormalMeans(), borrowing=borrowing, random_state=0)
        return model.set_params(**settings)

    def mixture(self, weights, drift_scale=0.1):
        """The robust posterior of the control mean under a flat prior, by which sources agree."""
        weights = np.broadcast_to(weights, len(self.sizes) - 2)
        (v0, *v), (m0, *m) = 1 / self.sizes[1:], self.means[1:]
        parts = []
        for agrees in product([False, True], repeat=len(weights)):
            mass, mean, variance = 1.0, m0, v0
            for s, w in enumerate(weights):
                if not agrees[s]:
                    mass *= (1 - w) * norm.pdf(0)
                    continue
                total = variance + v[s] + drift_scale**2
                mass *= w * norm.pdf(m[s], mean, np.sqrt(total))
                mean += variance / total * (m[s] - mean)
                variance -= variance**2 / total
            parts.append((mass, mean, variance))
        mass, mean, variance = np.transpose(parts)
        return mass / mass.sum(), mean, variance

    def prob_greater(self, margin, weights):
        mass, mean, variance = self.mixture(weights)
        return mass @ norm.sf(margin, self.means[0] - mean, np.sqrt(variance + 1 / self.sizes[0]))


@pytest.fixture(scope="session")
def Trial():
    return NormalTrial
