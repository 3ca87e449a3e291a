"""HLM and NNHM for a continuous outcome. Pickles name this module: the classes must stay here."""

import warnings
from abc import abstractmethod
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Tags

from bartborrow._core.chains import run_chains
from bartborrow._core.columns import ColumnEncoder, Encoded
from bartborrow._core.memory import require_memory
from bartborrow._core.outcome import OutcomeRegressor
from bartborrow._core.tables import Table, validate_table
from bartborrow._core.validation import (
    chain_seeds,
    check_flag,
    check_protocol_parameters,
    check_real,
    check_target,
    draw_entropy,
)
from bartborrow.hierarchical._design import LARGEST_ENTRY, Design, centre_and_sd, refuse_missing
from bartborrow.hierarchical._rows import linear_predictor
from bartborrow.hierarchical._sampling import prior_coefs, run_chain, summarise_sources

__all__ = ["HLMRegressor", "NNHMRegressor"]

Floats = NDArray[np.float64]
Model = TypeVar("Model", bound="_HierarchicalRegressor")


class _HierarchicalRegressor(OutcomeRegressor):
    """All that HLM and NNHM share, which is all but the covariates that they use."""

    _uses_covariates = True

    def __init__(
        self,
        *,
        standardize: bool = True,
        coef_scale: float = 10.0,
        variance_prior: float = 1e-4,
        source: str | int | None = None,
        n_chains: int = 4,
        n_burn: int = 250,
        n_draws: int = 250,
        thin: int = 1,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.standardize = standardize
        self.coef_scale = coef_scale
        self.variance_prior = variance_prior
        self.source = source
        self.n_chains = n_chains
        self.n_burn = n_burn
        self.n_draws = n_draws
        self.thin = thin
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @abstractmethod
    def _fit_encoder(self, table: Table) -> ColumnEncoder:
        """Learn the columns' roles."""

    def _transform(self, table: Table) -> Encoded:
        encoded = self._encoder.transform(table)
        if self._uses_covariates:
            refuse_missing(self._encoder, encoded)
        return encoded

    def fit(self: Model, X: Any, y: Any) -> Model:
        """Draw from the posterior.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_features)
            The covariates, and the source column if there is one.
        y : array-like of shape (n_rows,)
            The outcome.

        Returns
        -------
        self
            The fitted model.
        """
        # Should this fit fail, the last one's draws must not answer for the new columns.
        self.__dict__.pop("sigma_", None)
        check_protocol_parameters(self)
        standardize = check_flag(self.standardize, "standardize")
        self._priors = (
            check_real(self.coef_scale, "coef_scale", 1e-20, 1e20, closed="both"),
            check_real(self.variance_prior, "variance_prior", 1e-20, 1e6, closed="both"),
        )
        self._entropy = draw_entropy(self.random_state)
        table = validate_table(self, X, reset=True)
        y = check_target(y, len(table))
        self._encoder = self._fit_encoder(table)
        encoded = self._transform(table)
        covariates = encoded.covariates if self._uses_covariates else encoded.covariates[:, :0]
        self._design = Design.fit(self._encoder, covariates, standardize=standardize)
        if standardize:
            centre, sd = centre_and_sd(y)
            self._y_centre, self._y_scale = centre, sd or abs(centre) or 1.0
        else:
            self._check_raw_scale(y)
            self._y_centre, self._y_scale = 0.0, 1.0

        coefs, sigma = self._sample(encoded, (y - self._y_centre) / self._y_scale)
        self._coefs = coefs
        self.sources_ = self._encoder.sources
        self.sigma_ = self._y_scale * sigma
        return self

    def _check_raw_scale(self, y: Floats) -> None:
        if np.abs(y).max() > LARGEST_ENTRY:
            raise ValueError(f"y exceeds {LARGEST_ENTRY:g}. Rescale it, or set standardize=True.")
        size = np.sqrt(np.mean(y**2))
        if size > 5 * self.coef_scale:
            warnings.warn(
                f"y is typically of size {size:.3g}, but with standardize=False the coefficients' "
                f"prior SD is coef_scale={self.coef_scale:g} in its units, which pulls the fit "
                "towards zero. Set standardize=True, or raise coef_scale.",
                UserWarning,
                stacklevel=3,
            )

    def _sample(self, encoded: Encoded, y: Floats) -> tuple[Floats, Floats]:
        n_sources, n_terms = len(self._encoder.sources), self._design.n_terms
        n_chains, n_burn = int(self.n_chains), int(self.n_burn)
        n_draws, thin = int(self.n_draws), int(self.thin)
        # The draws, twice while the chains are joined; the factors, and a chain's working copies.
        require_memory(
            8 * n_sources * (n_terms + 1) * (2 * n_chains * n_draws + 6 * n_terms),
            f"{n_chains * n_draws:,} draws of {n_sources * n_terms:,} coefficient(s)",
        )
        factors = summarise_sources(self._design, encoded, y, n_sources)
        counts = np.bincount(encoded.source).astype(np.float64)
        chains = run_chains(
            run_chain,
            [
                (factors, counts, *self._priors, n_burn, n_draws, thin, seed)
                for seed in chain_seeds(self._entropy, n_chains)
            ],
            n_sweeps=n_chains * (n_burn + n_draws * thin),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            description=type(self).__name__,
        )
        coefs, sigma = (np.concatenate(draws, axis=-1) for draws in zip(*chains, strict=True))
        if not (np.isfinite(coefs).all() and np.isfinite(sigma).all()):
            raise ValueError(
                "The sampler overflowed: the scales of X, y and the priors are too far apart. Set "
                "standardize=True, and leave coef_scale and variance_prior nearer their defaults."
            )
        return coefs, sigma

    def _encode(self, X: Any) -> Encoded:
        return self._transform(validate_table(self, X, reset=False))

    def _apply(self, coefs: Floats, encoded: Encoded) -> Floats:
        values = linear_predictor(coefs, self._design.matrix(encoded), encoded.source)
        values *= self._y_scale
        values += self._y_centre
        return values.T

    def _expected_draws(self, encoded: Encoded) -> Floats:
        return self._apply(self._coefs, encoded)

    def _expected_mean(self, encoded: Encoded) -> Floats:
        mean = self._coefs.mean(axis=-1, keepdims=True)
        return self._in_blocks(encoded, lambda block: self._apply(mean, block)[0])

    def _prior_expected_draws(self, encoded: Encoded) -> Floats:
        return self._apply(prior_coefs(self._coefs.shape, *self._priors, self._entropy), encoded)


class HLMRegressor(_HierarchicalRegressor):
    """Hierarchical linear model: a regression for each source, shrunk towards the others.

    Each source's intercept and slopes are normal around common means, with one variance for each
    term. With one source it is a Bayesian linear regression with independent normal priors.

    Parameters
    ----------
    standardize : bool, default=True
        Whether the priors apply to X and y scaled to mean 0 and SD 1, so that units and origins
        do not matter. False is Zhou and Ji's model, which suits only data of about unit size.
    coef_scale : float, default=10.0
        The prior SD of the coefficients' common means; with one source, of the coefficients.
    variance_prior : float, default=1e-4
        The shape and the scale of the inverse-gamma prior on every variance.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        The categorical columns of X, as names, positions or a boolean mask. "from_dtype" takes
        category dtypes, strings and booleans. Each level but the first gets a dummy.
    source : str, int or None, default=None
        The name or position of the column of X that says where a row came from.
    n_chains : int, default=4
        The number of chains.
    n_burn : int, default=250
        The sweeps that each chain discards first.
    n_draws : int, default=250
        The draws that each chain keeps.
    thin : int, default=1
        The sweeps for each kept draw.
    n_jobs : int or None, default=None
        How many chains run at once, as in joblib. It does not change the draws.
    random_state : int, RandomState, Generator or None, default=None
        The seed.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    sigma_ : ndarray of shape (n_chains * n_draws,)
        Draws of the error SD, in the units of y.
    sources_ : ndarray of shape (n_sources,)
        The sources' labels, sorted; `[0]` without a source column.
    n_features_in_ : int
        The number of columns of X, the source included.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if all are strings.

    See Also
    --------
    NNHMRegressor : The same model without covariates.

    Notes
    -----
    A missing covariate, or a category unseen in `fit`, is an error. A covariate that is constant
    in `fit` is ignored.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from bartborrow import HLMRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"age": rng.normal(60, 10, 200), "source": ["trial", "registry"] * 100})
    >>> y = 0.5 * X["age"] + rng.normal(size=200)
    >>> model = HLMRegressor(source="source", random_state=0).fit(X, y)
    >>> patient = pd.DataFrame({"age": [70.0], "source": ["trial"]})
    >>> model.predict(patient).round()
    array([35.])
    >>> model.predict_draws(patient).shape
    (1000, 1)
    """

    def __init__(
        self,
        *,
        standardize: bool = True,
        coef_scale: float = 10.0,
        variance_prior: float = 1e-4,
        categorical_features: Any = "from_dtype",
        source: str | int | None = None,
        n_chains: int = 4,
        n_burn: int = 250,
        n_draws: int = 250,
        thin: int = 1,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            standardize=standardize,
            coef_scale=coef_scale,
            variance_prior=variance_prior,
            source=source,
            n_chains=n_chains,
            n_burn=n_burn,
            n_draws=n_draws,
            thin=thin,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
        )
        self.categorical_features = categorical_features

    def _fit_encoder(self, table: Table) -> ColumnEncoder:
        return ColumnEncoder.fit(
            table, source=self.source, categorical_features=self.categorical_features
        )


class NNHMRegressor(_HierarchicalRegressor):
    """Normal-normal hierarchical model: a mean for each source, shrunk towards the others.

    It uses no column of X but the source, so the covariates may have missing values.

    Parameters
    ----------
    standardize : bool, default=True
        Whether the priors apply to y scaled to mean 0 and SD 1, so that its unit and origin do
        not matter. False is Zhou and Ji's model, which suits only an outcome of about unit size.
    coef_scale : float, default=10.0
        The prior SD of the sources' common mean; with one source, of its mean.
    variance_prior : float, default=1e-4
        The shape and the scale of the inverse-gamma prior on both variances.
    source : str, int or None, default=None
        The name or position of the column of X that says where a row came from.
    n_chains : int, default=4
        The number of chains.
    n_burn : int, default=250
        The sweeps that each chain discards first.
    n_draws : int, default=250
        The draws that each chain keeps.
    thin : int, default=1
        The sweeps for each kept draw.
    n_jobs : int or None, default=None
        How many chains run at once, as in joblib. It does not change the draws.
    random_state : int, RandomState, Generator or None, default=None
        The seed.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    sigma_ : ndarray of shape (n_chains * n_draws,)
        Draws of the error SD, in the units of y.
    sources_ : ndarray of shape (n_sources,)
        The sources' labels, sorted; `[0]` without a source column.
    n_features_in_ : int
        The number of columns of X, the source included.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if all are strings.

    See Also
    --------
    HLMRegressor : The same model with covariates.

    Examples
    --------
    >>> import numpy as np
    >>> from bartborrow import NNHMRegressor
    >>> X = np.repeat([[0], [1]], 200, axis=0)
    >>> y = np.random.default_rng(0).normal(3 + 2 * X[:, 0])
    >>> NNHMRegressor(source=0, random_state=0).fit(X, y).predict([[0], [1]]).round()
    array([3., 5.])
    """

    _uses_covariates = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.regressor_tags.poor_score = True
        return tags

    def _fit_encoder(self, table: Table) -> ColumnEncoder:
        # The covariates go unused, so whatever text they hold needs no warning.
        text = [column.holds_labels() or column.is_blank() for column in table.columns]
        return ColumnEncoder.fit(table, source=self.source, categorical_features=text)
