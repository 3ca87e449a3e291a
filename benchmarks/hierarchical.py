"""Times HLM and NNHM at their defaults on one core, and reports how well they mix.

Run it with ``python benchmarks/hierarchical.py``.
"""

import time

import numpy as np

from bartborrow import HLMRegressor, NNHMRegressor, Posterior

# Rows, covariates (none is NNHM) and sources.
SIZES = [(225, 0, 2), (225, 4, 2), (225, 4, 5), (225, 20, 2), (225, 50, 2), (1_000_000, 10, 2)]


def main() -> None:
    print(f"{'rows':>9} {'covariates':>10} {'sources':>7} {'seconds':>8} {'gap ESS':>8}")
    for n_rows, n_covariates, n_sources in SIZES:
        rng = np.random.default_rng(0)
        x = rng.normal(size=(n_rows, n_covariates))
        X = np.column_stack([x, np.arange(n_rows) % n_sources])
        y = x.sum(axis=1) + rng.normal(size=n_rows)
        model = (HLMRegressor if n_covariates else NNHMRegressor)(source=-1, random_state=0)
        seconds = []
        for _ in range(3):
            start = time.process_time()
            model.fit(X, y)
            seconds.append(time.process_time() - start)
        draws = model.predict_draws([[*x[0], 0], [*x[0], 1]])
        gap = Posterior(draws[:, 0] - draws[:, 1], model.n_chains)
        print(f"{n_rows:9,} {n_covariates:10} {n_sources:7} {min(seconds):8.3f} {gap.ess:8.0f}")


if __name__ == "__main__":
    main()
