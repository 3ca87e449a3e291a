"""The rule by which a trial succeeds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.stored import record
from bartborrow._core.validation import check_choice, check_real


@record
@dataclass(frozen=True)
class SuccessRule:
    """Pr(effect > margin) > threshold, or Pr(effect < margin) > threshold if lower is better.

    The margin is signed, and on the effect's own scale.
    """

    margin: float
    threshold: float
    better: str

    @classmethod
    def of(cls, margin: Any = 0.0, threshold: Any = 0.975, better: Any = "higher") -> SuccessRule:
        """Check a user's arguments."""
        check_choice(better, "better", ("higher", "lower"))
        return cls(check_real(margin, "margin"), check_real(threshold, "threshold", 0, 1), better)

    @property
    def sign(self) -> int:
        """1 if higher is better, and -1 if lower is."""
        return 1 if self.better == "higher" else -1

    @property
    def probability_text(self) -> str:
        """Such as "Pr(effect > 0)"."""
        return f"Pr(effect {'>' if self.sign > 0 else '<'} {self.margin:g})"

    def favours(self, effect: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Return whether each draw lies strictly on the better side of the margin."""
        return effect > self.margin if self.sign > 0 else effect < self.margin

    def probability(
        self, effect: NDArray[np.float64], weights: NDArray[np.float64] | None = None
    ) -> float:
        """Return the posterior probability of the better side, from draws of shape (n_draws,)."""
        # Equal weights are counted, since rounding in their sum could break a tie at the threshold.
        if weights is None or not np.ptp(weights):
            return float(self.favours(effect).mean())
        return min(1.0, float(weights[self.favours(effect)].sum() / weights.sum()))

    def is_met(self, probability: Any) -> Any:
        """Return whether a probability, or each of an array, means success."""
        return probability > self.threshold

    def precision(self, probability: float, n_effective: float) -> tuple[float, bool]:
        """Return a probability's Monte Carlo error, and whether the threshold is within two."""
        n, variance = max(n_effective, 1.0), probability * (1 - probability)
        # A probability of 0 or 1 has no error by its own account, so the threshold's counts too.
        doubt = math.sqrt(max(variance, self.threshold * (1 - self.threshold)) / n)
        return math.sqrt(variance / n), abs(probability - self.threshold) < 2 * doubt

    def __str__(self) -> str:
        return f"{self.probability_text} > {self.threshold:g}"
