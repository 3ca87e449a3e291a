"""The studies of binary and time-to-event outcomes."""

from functools import partial
from typing import Any

from bartborrow import BARTClassifier, BARTSurvival
from bartborrow.datasets import make_trial
from bartborrow.datasets._outcomes import HORIZON

from .replicates import Study

DRIFTS = (-1.0, 0.0, 0.25, 0.5, 1.0, 3.0)


def _study(title: str, outcome: str, **parameters: Any) -> Study:
    make = partial(make_trial, 1, n_trial=100, outcome=outcome, **parameters)
    if outcome == "binary":
        model, excess = BARTClassifier(n_chains=1, n_draws=2000), 0.15
    else:
        model, excess = BARTSurvival(horizon=HORIZON, n_chains=1, n_draws=800), 0.35
    return Study(title, make, model, DRIFTS, excess, 100, n_without_drift=900)


STUDIES = {
    "binary": _study("Binary, 30% events", "binary"),
    "rare": _study("Binary, 5% events", "binary", event_rate=0.05),
    "survival": _study("Proportional hazards", "survival"),
    "crossing": _study("Crossing hazards", "survival", hazards="crossing"),
    "censored": _study("50% censoring", "survival", censoring=0.5),
}
