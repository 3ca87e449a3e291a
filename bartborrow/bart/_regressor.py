"""BART for a continuous outcome."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.columns import Encoded
from bartborrow._core.outcome import OutcomeRegressor
from bartborrow._core.validation import check_choice, check_real, check_target
from bartborrow.bart._base import BaseBART
from bartborrow.bart._chain import arrange_rows
from bartborrow.bart._docs import with_shared_docs
from bartborrow.bart._priors import LEAST_SD, least_squares_sd, noise_prior, source_sds
from bartborrow.bart._terms import terms_prior


@with_shared_docs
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

    def __init__(
        self,
        n_trees: int = 200,
        *,
        k: float = 2.0,
        split_base: float = 0.95,
        split_power: float = 2.0,
        sigma_df: float = 3.0,
        sigma_quantile: float = 0.9,
        min_samples_leaf: int = 5,
        n_cuts: int = 100,
        categorical_features: Any = "from_dtype",
        split_weights: Any = None,
        sparse: bool = False,
        source: str | int | None = None,
        source_split_weight: float | str = "auto",
        source_terms: str | None = None,
        source_scale: float = 1.0,
        source_variance: str = "common",
        n_chains: int = 4,
        n_burn: int = 250,
        n_draws: int = 250,
        thin: int = 1,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_trees = n_trees
        self.k = k
        self.split_base = split_base
        self.split_power = split_power
        self.sigma_df = sigma_df
        self.sigma_quantile = sigma_quantile
        self.min_samples_leaf = min_samples_leaf
        self.n_cuts = n_cuts
        self.categorical_features = categorical_features
        self.split_weights = split_weights
        self.sparse = sparse
        self.source = source
        self.source_split_weight = source_split_weight
        self.source_terms = source_terms
        self.source_scale = source_scale
        self.source_variance = source_variance
        self.n_chains = n_chains
        self.n_burn = n_burn
        self.n_draws = n_draws
        self.thin = thin
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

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
        prior = self._prior(training, mean, span)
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
        rows = arrange_rows(encoded, binner, outcome, weights, groups, training.design)
        self._sample(training, [(rows, prior)])

        variances = np.concatenate([chain.variances for chain in self._functions[0].chains])
        sigma = prior.step * np.sqrt(variances)
        self.sigma_ = sigma if self.source_variance == "separate" else sigma[:, 0]
        self.intercept_ = mean
        return self

    def _link(self, sums: list[NDArray[np.float64]]) -> NDArray[np.float64]:
        return sums[0]

    def _expected_mean(self, encoded: Encoded) -> NDArray[np.float64]:
        return self._functions[0].mean(encoded, self._binner, self._design)
