"""Regression functions of three kinds, on uniform covariates and with noise of SD 1."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def friedman(X: Floats) -> Floats:
    a, b, c, d, e = X.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def steps(X: Floats) -> Floats:
    """Jumps, with interactions of two and three columns, that fall between the cuts."""
    a, b, c, d, e = X.T[:5]
    return 4.0 * (a > 0.3) + 6 * (b > 0.55) * (c < 0.7) - 5 * (d > 0.4) * (e > 0.25) * (a < 0.8)


def bump(X: Floats) -> Floats:
    """A smooth peak in three columns, and a wave in a fourth."""
    return 12 * np.exp(-6 * ((X[:, :3] - 0.5) ** 2).sum(axis=1)) + 2 * np.sin(12 * X[:, 3])


FUNCTIONS = {"Friedman": friedman, "Steps": steps, "Bump": bump}


def sample(
    n_rows: int, seed: int = 0, function: Callable[[Floats], Floats] = friedman, n_columns: int = 10
) -> tuple[Floats, Floats]:
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, n_columns))
    return X, function(X) + rng.normal(size=n_rows)
