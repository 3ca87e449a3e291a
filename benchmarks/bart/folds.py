"""One method's cross-validated predictions on one of the public regression sets."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from output import DATA
from scipy.special import ndtr
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.model_selection import KFold

from bart.peers import Bartz, Stochtree
from bartborrow import BARTRegressor

SETS = ["triazine", "ozone", "baseball", "wine.red", "ankara", "wine.white", "pole", "compactiv"]
N_FOLDS = 5
BARTS = {
    "bartborrow": partial(BARTRegressor, random_state=0),
    "bartz": Bartz,
    "stochtree": Stochtree,
}
FORESTS = {
    "HistGradientBoosting": HistGradientBoostingRegressor,
    "RandomForest": RandomForestRegressor,
}


def load(name: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    frame = pd.read_csv(DATA / "regression" / f"{name}.csv").astype(float)
    return frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()


def n_folds(name: str) -> int:
    """All five folds; or two for a large set, which is many test rows and much of bartz's time."""
    return N_FOLDS if len(load(name)[1]) < 4000 else 2


def fold_scores(method: str, name: str, fold: int) -> tuple[float, float]:
    """The mean squared error on one fold, and the coverage of the 95% prediction intervals."""
    X, y = load(name)
    train, test = list(KFold(N_FOLDS, shuffle=True, random_state=0).split(X))[fold]
    if method in BARTS:
        model = BARTS[method]().fit(X[train], y[train])
        draws = model.predict_draws(X[test])
        mean = draws.mean(axis=0)
        # The share of the predictive distribution below each outcome.
        below = ndtr((y[test] - draws) / model.sigma_[:, None]).mean(axis=0)
        covered = np.abs(below - 0.5) <= 0.475
    else:
        mean = FORESTS[method](random_state=0).fit(X[train], y[train]).predict(X[test])
        covered = np.nan
    return float(np.mean((mean - y[test]) ** 2)), float(np.mean(covered))
