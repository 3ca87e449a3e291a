"""The paper's metrics: their value in one replicate, and their mean and error over many."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

Floats = NDArray[np.float64]


class Criteria(NamedTuple):
    """The interval's level, and the test that rejects when Pr(effect > null) > threshold."""

    level: float
    threshold: float
    excess: float | None


class Scores(NamedTuple):
    """One estimator in one replicate. NaN marks a score that was not asked for."""

    true_cate: float
    estimate: float
    lower: float
    upper: float
    posterior_rmse: float
    pehe: float
    prob_above_truth: float
    prob_above_lower_null: float


def score(
    draws: Floats, true_cate: float, effect_errors: Floats | None, criteria: Criteria
) -> Scores:
    """Score draws of the CATE, and the errors of the trial patients' estimated effects."""
    lower, upper = np.quantile(draws, [(1 - criteria.level) / 2, (1 + criteria.level) / 2])
    excess = criteria.excess
    return Scores(
        true_cate=true_cate,
        estimate=float(draws.mean()),
        lower=float(lower),
        upper=float(upper),
        posterior_rmse=_root_mean_square(draws - true_cate),
        pehe=np.nan if effect_errors is None else _root_mean_square(effect_errors),
        prob_above_truth=float(np.mean(draws > true_cate)),
        prob_above_lower_null=(
            np.nan if excess is None else float(np.mean(draws > true_cate - excess))
        ),
    )


def summarize(
    scores: Floats, criteria: Criteria, with_pehe: bool
) -> dict[str, tuple[float, float]]:
    """Each metric and its Monte Carlo error, from scores of shape (n_replicates, n_scores)."""
    column = dict(zip(Scores._fields, scores.T, strict=True))
    truth, lower, upper = column["true_cate"], column["lower"], column["upper"]
    error = column["estimate"] - truth
    metrics = {
        "bias": mean_and_error(error),
        "estimate_rmse": rmse_and_error(error),
        "posterior_rmse": mean_and_error(column["posterior_rmse"]),
        "coverage": mean_and_error((lower <= truth) & (truth <= upper)),
        "interval_length": mean_and_error(upper - lower),
    }
    if with_pehe:
        metrics["pehe"] = mean_and_error(column["pehe"])
    metrics["type_i_error"] = mean_and_error(column["prob_above_truth"] > criteria.threshold)
    if criteria.excess is not None:
        metrics["power"] = mean_and_error(column["prob_above_lower_null"] > criteria.threshold)
    return metrics


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean of independent values, and its standard error; NaN where there are too few."""
    n = len(values)
    mean = float(values.mean()) if n else np.nan
    return mean, float(values.std(ddof=1) / np.sqrt(n)) if n > 1 else np.nan


def rmse_and_error(errors: Floats) -> tuple[float, float]:
    """The root mean square of independent errors, and its standard error by the delta method."""
    mse, mse_error = mean_and_error(errors**2)
    rmse = float(np.sqrt(mse))
    return rmse, mse_error / (2 * rmse) if rmse > 0 else mse_error


def upper_bound(count: Any, n: int, level: float = 0.95) -> Floats:
    """Return Clopper and Pearson's one-sided upper confidence bound of a rate."""
    count = np.asarray(count)
    return np.where(count < n, betaincinv(count + 1, np.maximum(n - count, 1), level), 1.0)


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
