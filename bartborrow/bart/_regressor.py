"""BART for a continuous outcome."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.validation import check_choice, check_real, check_target
from bartborrow._models.base import OutcomeRegressor
from bartborrow._models.encoding import Encoded
from bartborrow.bart._base import BaseBART
from bartborrow.bart._chain import arrange_rows
from bartborrow.bart._docs import with_shared_docs
from bartborrow.bart._function import TreeTotals
from bartborrow.bart._priors import LEAST_SD, least_squares_sd, noise_prior, source_sds
from bartborrow.bart._terms import terms_prior

# Each model's totals, from its first `predict` on. They are kept apart from its attributes, which
# predicting must not change and which are pickled.
_TOTALS: WeakKeyDictionary["BARTRegressor", TreeTotals] = WeakKeyDictionary()


@with_shared_docs
@dataclass(eq=False, repr=False, kw_only=True)
class BARTRegressor(BaseBART, OutcomeRegressor):
    """Bayesian additive regression trees, with credible and prediction intervals.

    The outcome is its mean, plus a sum of small trees, plus normal error (Chipman, George and
    McCulloch 2010). X may hold missing values and categories.

    Parameters
    ----------
    {trees}
    sigma_df, sigma_quantile : float, default=3.0 and 0.9
        The error variance has a scaled inverse chi-squared prior with `sigma_df` degrees of
        freedom. It lies below the residual variance of least squares with prior probability
        `sigma_quantile`.
    source_variance : {"common", "separate"}, default="common"
        Whether the sources share one error variance, or each has its own, with a prior from its
        own least-squares fit.
    {rest}

    Attributes
    ----------
    sigma_ : ndarray of shape (n_chains * n_draws,) or (n_chains * n_draws, n_sources)
        Draws of the error SD, in the units of y. Separate variances have a column for each of
        `sources_`.
    intercept_ : float
        The mean of y, to which the trees are added.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from bartborrow import BARTRegressor
    >>> X, y = make_friedman1(n_samples=400, noise=1.0, random_state=0)
    >>> model = BARTRegressor(random_state=0).fit(X[:300], y[:300])
    >>> model.score(X[300:], y[300:]) > 0.85
    True
    >>> model.predict_interval(X[300:], level=0.9, noise=True).shape
    (100, 2)
    """

    sigma_df: float = 3.0
    sigma_quantile: float = 0.9
    source_variance: str = "common"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "BARTRegressor":
        """Draw from the posterior.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_features)
            The covariates, and the source if there is one.
        y : array-like of shape (n_rows,)
            The outcome.
        sample_weight : array-like of shape (n_rows,), optional
            A row's likelihood is raised to its weight, so 2 means twice. A row of weight 0 is
            absent from everything. Scale weights that only rank the rows to a mean of 1: larger
            ones claim repeated, identical outcomes, and the trees then fit the noise.

        Returns
        -------
        BARTRegressor
            The fitted model.
        """
        df = check_real(self.sigma_df, "sigma_df", 0, 1e15)
        quantile = check_real(self.sigma_quantile, "sigma_quantile", 0, 1)
        check_choice(self.source_variance, "source_variance", ("common", "separate"))
        table = self._read_table(X)
        y = check_target(y, len(table))
        training = self._prepare(table, sample_weight)
        y, weights = y[training.keep], training.weights
        encoded, binner, n_sources = (
            training.encoded,
            training.binner,
            len(training.encoder.sources),
        )

        mean = float(y.min() + np.average(y - y.min(), weights=weights))
        # A constant outcome has no range: give it one that its last few digits can show.
        span = max(float(np.ptp(y)) or 1e-12 * abs(mean), 1e-280)
        sd = span * float(np.sqrt(np.average(((y - mean) / span) ** 2, weights=weights)))
        prior = self._prior(training, mean, span, sd)
        steps = (y - mean) / prior.step
        n_levels = binner.n_sources if training.design is None else n_sources
        pooled, _ = least_squares_sd(encoded, binner, steps, weights, n_levels)
        sds, groups = np.array([pooled]), None
        if self.source_variance == "separate" and n_sources > 1:
            sds, groups = source_sds(encoded, binner, steps, weights, pooled), encoded.source
        noise = noise_prior(sds, df, quantile)
        prior = prior._replace(noise=noise)
        if training.design is not None:
            # This fit ignores the source. The SD within sources could be so far below a gap that
            # the model would sooner call the gap noise, and pool.
            unit, _ = least_squares_sd(encoded, binner, steps, weights, n_sources=0)
            scale = float(self.source_scale) * max(unit, LEAST_SD)
            rough = np.broadcast_to(noise.start, n_sources)
            prior = prior._replace(terms=terms_prior(scale, encoded.source, weights, rough))
        outcome = np.rint(steps).astype(np.int32)
        rows = arrange_rows(
            encoded, binner, outcome, weights, groups, training.design, training.linear
        )
        self._sample(training, [(rows, prior)])

        variances = np.concatenate([chain.variances for chain in self._functions[0].chains])
        sigma = prior.step * np.sqrt(variances)
        self.sigma_ = sigma if self.source_variance == "separate" else sigma[:, 0]
        self.intercept_ = mean
        return self

    def _link(self, sums: list[NDArray[np.float64]]) -> NDArray[np.float64]:
        return sums[0]

    def _expected_mean(self, encoded: Encoded) -> NDArray[np.float64]:
        function, totals = self._functions[0], _TOTALS.get(self)
        if totals is None or totals.chains is not function.chains:
            totals = _TOTALS[self] = TreeTotals(function.chains)
        return function.mean(totals, encoded, self._binner, self._design)
