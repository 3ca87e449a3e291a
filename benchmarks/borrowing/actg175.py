"""Real patients: ACTG175's control arm, split into a small trial arm and an external source."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from output import DATA
from sklearn.utils import Bunch

from bartborrow import BARTRegressor, ExternalControlEffect

from .replicates import Study

COVARIATES = [
    *("age", "wtkg", "hemo", "homo", "drugs", "karnof", "oprior", "z30", "preanti", "race"),
    *("gender", "str2", "symptom", "cd40", "cd80"),
]
N_TREATED, N_CONTROLS, SHIFT = 100, 50, 50.0


@cache
def whole_trial() -> tuple[pd.DataFrame, np.ndarray, Any]:
    """Zidovudine with didanosine against zidovudine, the CD4 count at 20 weeks, and the effect."""
    patients = pd.read_csv(DATA / "actg175.csv").query("arms <= 1")
    X, y = (
        patients[COVARIATES].assign(treatment=patients["arms"]),
        patients["cd420"].to_numpy(float),
    )
    return X, y, ExternalControlEffect(source=None, random_state=0).fit(X, y).cate_


def split(low_cd4: bool, shift: float, drift: float, random_state: int) -> Bunch:
    """A small randomised trial, the same in every setting, and the other controls."""
    X, y, effect = whole_trial()
    rng = np.random.default_rng(random_state)
    treated, controls = (rng.permutation(np.flatnonzero(X["treatment"] == arm)) for arm in (1, 0))
    trial, external = np.append(treated[:N_TREATED], controls[:N_CONTROLS]), controls[N_CONTROLS:]
    if low_cd4:
        baseline = X["cd40"].to_numpy()[external]
        external = external[baseline < np.median(baseline)]
    rows, source = np.append(trial, external), np.repeat([0, 1], [len(trial), len(external)])
    X = X.iloc[rows].assign(source=source)
    return Bunch(X=X, y=y[rows] - shift * source, true_cate=effect.mean)


def _study(title: str, low_cd4: bool, shift: float) -> Study:
    model = BARTRegressor(n_chains=1, n_draws=1500)
    return Study(title, partial(split, low_cd4, shift), model, (0.0,), 0.0, 300, pooled=True)


STUDIES = {
    "actg175-random": _study("At random", False, 0.0),
    "actg175-cd4": _study("Low baseline CD4", True, 0.0),
    "actg175-shifted": _study(f"Lowered by {SHIFT:g}", False, SHIFT),
}
