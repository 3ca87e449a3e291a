"""Times HLM and NNHM at their defaults on one core, and checks their mixing and probit priors.

Run it with ``python benchmarks/hierarchical.py``. It writes doc/results/hierarchical_*.inc.
"""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from output import RESULTS, machine, table, write
from scipy.special import ndtri
from scipy.stats import beta

from bartborrow import Posterior
from bartborrow.hierarchical import HLMClassifier, HLMRegressor, NNHMClassifier, NNHMRegressor

Floats = NDArray[np.float64]

# Rows, covariates (none is NNHM) and sources.
SIZES = [(225, 0, 2), (225, 4, 2), (225, 4, 5), (225, 20, 2), (225, 50, 2), (1_000_000, 10, 2)]
# Rows, covariates and the event rate, with two sources.
BINARY = [(225, 0, 0.05), (225, 4, 0.5), (225, 4, 0.05), (225, 4, 0.0), (3000, 20, 0.05)]


def make_data(n_rows: int, n_covariates: int, n_sources: int) -> tuple[Floats, Floats]:
    """X with the source last, and an outcome of variance 1, half of it from the covariates."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_rows, n_covariates))
    y = x.sum(axis=1) / np.sqrt(max(n_covariates, 1)) + rng.normal(size=n_rows)
    return np.column_stack([x, np.arange(n_rows) % n_sources]), y / y.std()


def measure(model: Any, X: Floats, y: NDArray[Any]) -> tuple[float, Posterior, Posterior]:
    """The CPU seconds of a fit; the first source's mean, and its gap to the second's."""
    model.set_params(source=-1, random_state=0)
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 1:
        start = time.process_time()
        model.fit(X, y)
        seconds.append(time.process_time() - start)
    x = X[:225, :-1]
    first, second = (
        model.predict_draws(np.column_stack([x, np.full(len(x), s)])).mean(axis=1) for s in (0, 1)
    )
    return min(seconds), Posterior(first, 4), Posterior(first - second, 4)


def continuous() -> str:
    rows = []
    for n_rows, n_covariates, n_sources in SIZES:
        model = HLMRegressor() if n_covariates else NNHMRegressor()
        seconds, _, gap = measure(model, *make_data(n_rows, n_covariates, n_sources))
        size = [f"{n_rows:,}", str(n_covariates or "0 (NNHM)"), str(n_sources)]
        rows.append([*size, f"{seconds:.3f}", f"{gap.ess:,.0f}"])
    return table(["Rows", "Covariates", "Sources", "Fit (s)", "ESS, gap"], rows)


def binary() -> str:
    rows = []
    for n_rows, n_covariates, rate in BINARY:
        X, y = make_data(n_rows, n_covariates, 2)
        baseline = measure(HLMRegressor() if n_covariates else NNHMRegressor(), X, y)[0]
        model = (HLMClassifier if n_covariates else NNHMClassifier)(classes=[False, True])
        seconds, mean, gap = measure(model, X, y < ndtri(rate))
        size = [f"{n_rows:,}", str(n_covariates or "0 (NNHM)"), f"{rate:.0%}"]
        cost = [f"{seconds:.3f}", f"{seconds / baseline:.1f}"]
        rows.append([*size, *cost, f"{mean.ess:,.0f}", f"{gap.ess:,.0f}"])
    header = ["Rows", "Covariates", "Events", "Fit (s)", "Over regressor", "ESS, rate", "ESS, gap"]
    return table(header, rows)


def no_events() -> str:
    rows = []
    for n_rows in (25, 100):
        X = make_data(n_rows, 4, 1)[0]
        limits = [beta(0.5, n_rows + 0.5).ppf(0.975)]
        for model in (NNHMClassifier(), HLMClassifier(), NNHMClassifier(coef_scale=10)):
            model.set_params(classes=[0, 1], n_draws=5000, random_state=0).fit(X, np.zeros(n_rows))
            limits.append(np.quantile(model.predict_draws(X).mean(axis=1), 0.975))
        rows.append([f"0 of {n_rows}", *(f"{limit:.1%}" for limit in limits)])
    header = ["Events", "Jeffreys", "NNHM", "HLM, 4 covariates", "NNHM, ``coef_scale=10``"]
    return table(header, rows)


def main() -> None:
    write(RESULTS / "hierarchical_no_events.inc", no_events())
    write(
        RESULTS / "hierarchical_speed.inc",
        "A continuous outcome:",
        continuous(),
        "A binary outcome, with two sources:",
        binary(),
        f"CPU time on one core; {machine()}.",
    )


if __name__ == "__main__":
    main()
