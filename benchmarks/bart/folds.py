"""One method's cross-validated predictions on one of the public regression sets."""

from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from output import DATA
from scipy.special import ndtr
from sklearn.ensemble import HistGradientBoostingRegressor

from bart.peers import Bartz, Stochtree
from bartborrow import BARTRegressor

SETS = ["triazine", "ozone", "baseball", "wine.red", "ankara", "wine.white", "pole", "compactiv"]
N_FOLDS = 5
OURS = {
    "Default": partial(BARTRegressor, random_state=0),
    "Learnt": partial(BARTRegressor, random_state=0, k="learn", linear=True),
    "Longer": partial(BARTRegressor, random_state=0, n_burn=1000, linear=True),
}
BARTS = OURS | {"bartz": Bartz, "stochtree": Stochtree}
METHODS = BARTS | {"Boosting": partial(HistGradientBoostingRegressor, random_state=0)}


@cache
def load(name: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Without repeated rows, which would lie on both sides of a split and flatter deep trees."""
    frame = pd.read_csv(DATA / "regression" / f"{name}.csv").astype(float).drop_duplicates()
    return frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()


def n_shared_folds(name: str) -> int:
    """The folds that every method runs: fewer of a larger set, on which the peers are slow."""
    return N_FOLDS if len(load(name)[1]) < 3000 else 2


def fold_scores(method: str, name: str, fold: int, shuffle: int = 0) -> NDArray[np.float64]:
    """Each test row's squared error, and whether its 95% prediction interval covers it."""
    X, y = load(name)
    # The folds have one size, so that bartz compiles once for a set.
    order, size = np.random.default_rng(shuffle).permutation(len(y)), len(y) // N_FOLDS
    test = order[fold * size : (fold + 1) * size]
    model = METHODS[method]().fit(np.delete(X, test, axis=0), np.delete(y, test))
    if method not in BARTS:
        return np.array([(model.predict(X[test]) - y[test]) ** 2, np.full(size, np.nan)])
    draws = model.predict_draws(X[test])
    # The share of the predictive distribution below each outcome.
    below = ndtr((y[test] - draws) / model.sigma_[:, None]).mean(axis=0)
    return np.array([(draws.mean(axis=0) - y[test]) ** 2, np.abs(below - 0.5) <= 0.475])
