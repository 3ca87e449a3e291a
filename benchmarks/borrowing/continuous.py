"""The studies of a continuous outcome."""

from functools import partial
from typing import Any

import numpy as np

from bartborrow import BARTRegressor, HLMRegressor
from bartborrow.datasets import make_trial

from .replicates import Study

DRIFTS = (-3.0, -1.0, 0.0, 0.25, 0.5, 1.0, 3.0)
FEWER_DRIFTS = tuple(drift for drift in DRIFTS if drift != -1)


def with_noise(n_covariates: int, drift: float, random_state: int) -> Any:
    """Scenario 1, with covariates that the outcome ignores."""
    trial = make_trial(1, drift=drift, random_state=random_state)
    noise = np.random.default_rng([n_covariates, random_state]).random((n_covariates - 1, 250))
    trial.X = trial.X.assign(**{f"x{j}": values for j, values in enumerate(noise, start=2)})
    return trial


def four_together(drift: float, random_state: int) -> Any:
    """Scenario 1, with its external controls dealt to four sources, which drift as one."""
    trial = make_trial(1, drift=drift, random_state=random_state)
    trial.X["source"] *= 1 + np.arange(len(trial.X)) % 4
    return trial


def _short(title: str, make: Any, excess: float = 0.06, **parameters: Any) -> Study:
    model = BARTRegressor(n_chains=1, n_draws=1500).set_params(**parameters)
    return Study(title, make, model, FEWER_DRIFTS, excess, 200)


_FIRST = partial(make_trial, 1)
STUDIES = {
    "defaults": Study("Scenario 1", _FIRST, None, DRIFTS, 0.06, 1000),
    "pooling": _short("Scenario 1, with pooling", _FIRST)._replace(pooled=True),
    "hlm": Study("Scenario 1, HLM", _FIRST, HLMRegressor(n_draws=1000), DRIFTS, 0.06, 500),
    "scenario-2": _short("Scenario 2", partial(make_trial, 2), 0.25),
    "scenario-3": _short("Scenario 3", partial(make_trial, 3)),
    "four": _short("Four sources", four_together, n_draws=3000),
    **{
        f"{n}{'-sparse' * sparse}": _short(
            f"{n} covariates{', sparse' * sparse}", partial(with_noise, n), sparse=sparse
        )
        for n in (20, 50)
        for sparse in (False, True)
    },
}
