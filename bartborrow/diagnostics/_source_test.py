"""The permutation test of whether the controls' outcomes depend on their source."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from bartborrow._core.stored import StoredMixin
from bartborrow._core.validation import check_choice, check_integer, draw_entropy
from bartborrow.diagnostics._propensity import jointly_separated, propensity_strata
from bartborrow.effect import ExternalControlEffect, _outcome_model
from bartborrow.effect._arms import CheckedData
from bartborrow.effect._kinds import CONTINUOUS, kind_of
from bartborrow.effect._layout import Data, Layout, take_rows
from bartborrow.effect._rows import label_text
from bartborrow.effect._separation import describe_separations, find_separations
from bartborrow.effect._tasks import check_analysis, run_fits
from bartborrow.posterior import Posterior


@dataclass(frozen=True, eq=False, repr=False)
class SourceTestResult(StoredMixin):
    """The result of :func:`source_test`.

    Attributes
    ----------
    pvalue : float
        (1 + the permutations that fit at least as well as the data) / (1 + the permutations).
    statistic : float
        How well the control model fits with the true sources.
    null_distribution : ndarray of shape (n_permutations,)
        How well it fits with each permutation of them.
    gap : dict of Posterior
        For each external source, the trial's control mean minus that source's, in the units of y.
        A large p-value beside a wide gap means too few data, not agreement.
    """

    pvalue: float
    statistic: float
    null_distribution: NDArray[np.float64]
    gap: dict[Any, Posterior]

    def __repr__(self) -> str:
        lines = [
            f"Source test: p = {self.pvalue:.3g} (statistic {self.statistic:.4g}, "
            f"{len(self.null_distribution)} permutations)"
        ]
        for source, gap in self.gap.items():
            lower, upper = gap.interval(0.95)
            interval = f"95% interval ({lower:.4g}, {upper:.4g})"
            lines.append(f"  gap[{label_text(source)}] = {gap.mean:.4g}, {interval}")
        return "\n".join(lines)


def source_test(
    model: ExternalControlEffect,
    X: Any,
    y: ArrayLike,
    n_permutations: int = 100,
    *,
    n_strata: int = 1,
    statistic: str | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> SourceTestResult:
    """Test whether the controls' outcomes depend on their source, given the covariates.

    The control model is refitted with the sources permuted among the controls. If it fits the
    true sources better than nearly all of those, the source matters.

    Parameters
    ----------
    model : ExternalControlEffect
        Gives the control model, the columns and the labels. It need not be fitted and is not
        changed; whatever its ``borrowing``, the test fits the "adaptive" model.
    X : data frame or array of shape (n_rows, n_columns)
        The treatment, the source and the covariates.
    y : array-like of shape (n_rows,)
        The outcome.
    n_permutations : int, default=100
        Each costs one fit of the control model. The least p-value is 1 / (n_permutations + 1).
    n_strata : int, default=1
        1 is the paper's test, which permutes freely. It is exact if all sources draw from one
        population, but otherwise a model that misses the covariates' effect may reject merely
        because the patients differ. A larger number, such as 5, permutes within that many strata
        of the propensity to be in the trial, which is approximate, and then tends to be
        conservative.
    statistic : {"r2", "log_likelihood"}, default=None
        The paper's pseudo-R² of the fitted values, or the posterior mean of the log-likelihood
        for each control, which needs the outcome model's ``log_likelihood_draws``. None is the
        first for a continuous outcome, and the second for any other.
    n_jobs : int, default=None
        How many fits run at once. It does not change the result.
    random_state : int, RandomState or None, default=None
        Seeds the permutations and the fits. If None, the model's takes its place.
    verbose : int, default=0
        Whether to show a progress bar.

    Returns
    -------
    result : SourceTestResult
        With ``pvalue``, ``statistic``, ``null_distribution`` and ``gap``.

    Raises
    ------
    ValueError
        At any `n_strata`, if the covariates separate the external controls from the trial's, as a
        site column or one that only the trial recorded does. The test would have no power. If a
        covariate separates only some of the sources, that is a warning.

    Notes
    -----
    The test is weak in a small trial, so read the gap too. The propensity is a logistic regression
    on the covariates and their squares. Its strata hold equal shares of the trial's controls, and
    external patients below the least of these form one more.

    Examples
    --------
    >>> from bartborrow import ExternalControlEffect, HLMRegressor
    >>> from bartborrow.datasets import make_trial
    >>> from bartborrow.diagnostics import source_test
    >>> trial = make_trial(scenario=3, setting="differ", random_state=0)
    >>> model = ExternalControlEffect(HLMRegressor(), random_state=0)
    >>> result = source_test(model, trial.X, trial.y, n_permutations=19)
    >>> result.pvalue, round(result.gap[1].mean, 1)
    (0.05, -0.2)
    """
    check_analysis(model, n_jobs, verbose)
    n_permutations = check_integer(n_permutations, "n_permutations", 1)
    n_strata = check_integer(n_strata, "n_strata", 1)
    is_continuous = kind_of(model._outcome_models()[1]) is CONTINUOUS
    if statistic is None:
        statistic = "r2" if is_continuous else "log_likelihood"
    check_choice(statistic, "statistic", _STATISTICS if is_continuous else ["log_likelihood"])
    seed = draw_entropy(model._root_random_state() if random_state is None else random_state)
    model = clone(model).set_params(borrowing="adaptive", random_state=seed, verbose=0)
    control_model = model._check_parameters()[1]
    if statistic == "log_likelihood":
        _outcome_model.require_member(control_model, "log_likelihood_draws", "This statistic")

    data = CheckedData.read(X, y, model)
    controls = np.flatnonzero(data.rows.control)
    in_trial, outcome = data.rows.in_trial[controls], data.y[controls]
    _check_controls(in_trial, outcome, n_strata)
    covariates = take_rows(data.covariates, controls)
    strata = propensity_strata(covariates, in_trial, n_strata)
    _check_overlap(data, covariates, in_trial, strata)

    plan = model._fit(X, y)
    sources = data.rows.source.values[data.rows.source.codes[controls]]
    fitted_to = data.control_arm("adaptive")[0]
    observed = _STATISTICS[statistic](model.control_estimator_, fitted_to, outcome)
    # Every permutation keeps the classes, or the time grid, of the fit to the true sources.
    settings = {"source": data.layout.model_source, **plan.shared}
    unfitted = _outcome_model.configured_clone(control_model, 0, **settings)
    shared = _Controls(unfitted, data.layout, covariates, sources, outcome, strata, statistic)
    tasks = ((shared, s) for s in _outcome_model.derive_seeds(seed, n_permutations, stream=1))
    null = np.array(
        run_fits(
            _permuted_statistic,
            tasks,
            n_permutations,
            n_jobs=n_jobs,
            verbose=verbose,
            description="source_test",
        )
    )
    # A tie counts against rejection, even where rounding has broken it.
    n_as_good = int(np.count_nonzero(null >= observed - 1e-12 * max(1.0, abs(observed))))
    return SourceTestResult((1 + n_as_good) / (1 + n_permutations), observed, null, model.gap_)


def _check_controls(in_trial: NDArray[np.bool_], y: NDArray[Any], n_strata: int) -> None:
    n_trial = np.count_nonzero(in_trial)
    if n_trial in (0, len(in_trial)):
        raise ValueError(
            f"The test compares the trial's controls with external ones, but X has {n_trial} of "
            f"the first and {len(in_trial) - n_trial} of the second."
        )
    if n_strata > n_trial:
        raise ValueError(f"n_strata={n_strata} is more than the trial's {n_trial} controls.")
    if np.all(y == y[0]):
        raise ValueError("Every control has the same outcome, so there is nothing to test.")


def _check_overlap(
    data: CheckedData, covariates: Data, in_trial: NDArray[np.bool_], strata: NDArray[np.intp]
) -> None:
    separations = find_separations(data)
    if len({found.source for found in separations}) == len(data.sources("adaptive")) - 1:
        cause = f"{describe_separations(separations)}. Drop or recode any such column"
    elif not np.intersect1d(strata[in_trial], strata[~in_trial]).size:
        cause = "no stratum holds both. Drop the columns that identify the source"
    elif jointly_separated(covariates, in_trial):
        cause = "together they separate the two. Drop the columns that identify the source"
    else:
        return
    raise ValueError(
        "The covariates of the trial's and the external controls do not overlap, so the test "
        f"cannot tell the source's effect from theirs: {cause}."
    )


@dataclass(frozen=True)
class _Controls:
    model: Any
    layout: Layout
    covariates: Data
    sources: NDArray[Any]
    y: NDArray[Any]
    strata: NDArray[np.intp]
    statistic: str


def _permuted_statistic(controls: _Controls, seed: int) -> float:
    permutation_seed, model_seed = _outcome_model.derive_seeds(seed, 2)
    n = len(controls.y)
    shuffled = np.lexsort((np.random.default_rng(permutation_seed).random(n), controls.strata))
    sources = controls.sources.copy()
    sources[np.argsort(controls.strata, kind="stable")] = controls.sources[shuffled]
    X = controls.layout.model_input(controls.covariates, np.arange(n), sources)
    model = _outcome_model.configured_clone(controls.model, model_seed, verbose=0)
    model.fit(X, controls.y)
    return _STATISTICS[controls.statistic](model, X, controls.y)


def _pseudo_r2(model: Any, X: Data, y: NDArray[np.float64]) -> float:
    return float(1 - np.mean((y - _outcome_model.expected_outcome(model, X)) ** 2) / np.var(y))


def _mean_log_likelihood(model: Any, X: Data, y: NDArray[Any]) -> float:
    blocks = _outcome_model.log_likelihood_blocks(model, X, y)
    return float(sum(draws.mean(axis=0).sum() for draws in blocks) / len(y))


_STATISTICS = {"r2": _pseudo_r2, "log_likelihood": _mean_log_likelihood}
