"""How many trial controls the external ones are worth."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def borrowed_patients(
    n_controls: int, alone_draws: Floats, borrowing_draws: Floats, weights: Floats | None = None
) -> float:
    """Return n_controls * (Var(alone) / Var(borrowing) - 1), from draws of the control mean.

    `weights` belong to `borrowing_draws`. Whether they leave enough draws is the caller's to check.
    """
    unit = float(np.ptp(alone_draws)) or 1.0  # keeps the squares in range
    alone = _squares(alone_draws, None, unit).mean()
    borrowing = _squares(borrowing_draws, weights, unit).mean()
    if not (alone > 0 and borrowing > 0):
        raise ValueError(
            "The control mean is the same in every draw, so there is no variance to compare. "
            "Raise the outcome model's n_draws."
        )
    return float(n_controls * (alone / borrowing - 1))


def _squares(draws: Floats, weights: Floats | None, unit: float) -> Floats:
    """Return the terms whose plain mean is the weighted variance, in squared units."""
    deviations = (draws - draws[0]) / unit
    copies = 1.0 if weights is None or not np.ptp(weights) else weights / weights.mean()
    return copies * (deviations - np.mean(copies * deviations)) ** 2
