"""The real patients whom null_reports.py deals into trials, with their expected outcomes."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from output import DATA
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.preprocessing import scale

from bartborrow._models.survival.times import TARGET_DTYPE, kaplan_meier

HORIZONS = {"actg175": 900.0, "e1690": 3.0, "meningitis": 100.0, "primary-care": 300.0}
N_COVARIATES = 6
MOST_IN_POOL = 1500
# Where, among the 41 times of the report's curves, their bands are checked.
CURVE_POINTS = [4, 12, 20, 28, 40]


class Pool(NamedTuple):
    """A trial's patients. `expected` has their expected outcomes, and then any survival curves."""

    X: pd.DataFrame
    y: pd.DataFrame
    expected: np.ndarray


def read_patients(name: str) -> pd.DataFrame:
    """The outcome, as y or as time and event, then the arm, and then the covariates."""
    if name == "actg175":
        names = {"days": "time", "cens": "event", "arms": "arm"}
        columns = [*names, "cd40", "age", "karnof", "preanti", "symptom", "cd80"]
        return pd.read_csv(DATA / "actg175.csv")[columns].rename(columns=names)
    if name == "e1690":
        names = {"failtime": "time", "failcens": "event", "treatment": "arm"}
        columns = [*names, "age", "sex", "node_bin"]
        return pd.read_csv(DATA / "e1690.csv")[columns].rename(columns=names)
    return pd.read_csv(DATA / "trials" / f"{name}.csv", keep_default_na=False, na_values=[""])


def pseudo_values(y: pd.DataFrame, horizon: float) -> np.ndarray:
    """The jackknife's values of the restricted mean, and of survival at the `CURVE_POINTS`."""

    def estimates(rows: np.ndarray) -> np.ndarray:
        times, survival = kaplan_meier(rows)
        survival, at = np.append(1, survival), horizon * np.array(CURVE_POINTS) / 40
        area = survival @ np.diff([0, *times.clip(max=horizon), horizon])
        return np.append(area, survival[times.searchsorted(at, "right")])

    rows = np.rec.fromarrays([y["event"], y["time"]], dtype=TARGET_DTYPE)
    without = np.array([estimates(np.delete(rows, i)) for i in range(len(rows))])
    return len(rows) * estimates(rows) - (len(rows) - 1) * without


@cache
def pool_of(kind: str, name: str) -> Pool:
    outcome = ["time", "event"] if kind == "survival" else ["y"]
    patients = read_patients(name).dropna(subset=outcome)
    patients = patients.sample(min(len(patients), MOST_IN_POOL), random_state=0, ignore_index=True)
    y, X = patients[outcome].copy(), patients.drop(columns=[*outcome, "arm"])
    if kind == "continuous":
        y["y"] -= y["y"].groupby(patients["arm"]).transform("mean")
    else:
        y[outcome[-1]] = y[outcome[-1]].isin([1, "yes", "Yes", "1_yes"]).astype(int)
    varies = [c for c in X if X[c].value_counts(normalize=True).max() < 0.97]
    usable = [c for c in varies if X[c].dtype.kind in "if" or X[c].nunique() <= 6]
    # The outcome's baseline is among a file's first covariates, or is its last.
    X = X[usable[:-1][: N_COVARIATES - 1] + usable[-1:]]
    # HLM takes no missing covariate.
    X = X.fillna(X.median(numeric_only=True)).fillna(X.mode().iloc[0])

    # An arm's mean is over the trial's own patients, so its truth depends on their covariates.
    values = pseudo_values(y, HORIZONS[name]) if kind == "survival" else y.to_numpy(float)
    terms, folds = scale(pd.get_dummies(X).astype(float)), KFold(5, shuffle=True, random_state=0)
    forest = RandomForestRegressor(30, min_samples_leaf=10, max_features=0.5, random_state=0)
    fits = [
        cross_val_predict(model, terms, values.squeeze(), cv=folds).reshape(values.shape)
        for model in (RidgeCV(np.logspace(-1, 4, 11)), forest)
    ]
    expected = np.mean(fits, axis=0)
    return Pool(X, y, expected - expected.mean(axis=0) + values.mean(axis=0))
