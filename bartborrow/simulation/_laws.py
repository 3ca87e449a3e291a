"""The law of a simulated patient's outcome, given one number: their linear predictor.

Each law is fitted to real outcomes and to held-out predictions of them. Its `slope` says how much
of a prediction holds for a new patient, so a model that overfits cannot make a trial look easy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, exprel, log_expit, logit

from bartborrow._core.survival import TARGET_DTYPE, choose_time_grid, kaplan_meier
from bartborrow._core.timing import interval_of

from ._metrics import Floats

_LARGEST_SLOPE = 2.0
_WIDEST_SHIFT = 100.0
_EDGE = 1e-6


class Law(Protocol):
    """An outcome whose expectation rises with the predictor."""

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds of the expectation, which it never reaches."""

    def predictor(self, predicted: Floats) -> Floats:
        """Turn a model's expected outcomes into predictors, up to a constant."""

    def expected(self, predictor: Floats) -> Floats:
        """The mean, the risk, or the restricted mean time."""

    def sd(self, predictor: Floats) -> float:
        """The SD of an outcome around that, pooled over the patients."""

    def draw(self, predictor: Floats, uniforms: Floats) -> NDArray[Any]:
        """Make outcomes from uniform numbers of shape (2, n_patients)."""


def shift_to(law: Law, predictor: Floats, mean: float) -> float:
    """Return what must be added to the predictors for the expected outcomes to have this mean."""
    if isinstance(law, Additive):
        return mean - float(predictor.mean())
    return _root(lambda shift: law.expected(predictor + shift).mean() - mean)


def _root(function: Callable[[float], Any]) -> float:
    return float(brentq(function, -_WIDEST_SHIFT, _WIDEST_SHIFT, xtol=1e-14))


def _best_slope(log_likelihood: Callable[[float], float]) -> float:
    found = minimize_scalar(lambda b: -log_likelihood(b), bounds=(0, _LARGEST_SLOPE))
    return float(found.x) if -found.fun > log_likelihood(0.0) else 0.0


@dataclass(frozen=True)
class Additive:
    """The predictor plus one of the real patients' held-out residuals, which have a mean of 0."""

    slope: float
    residuals: Floats
    limits = (-math.inf, math.inf)

    @classmethod
    def fit(cls, y: Floats, predicted: Floats, sd: float | None) -> Additive:
        n, y, x = len(y), y - y.mean(), predicted - predicted.mean()
        slope = float(np.clip(np.sum(x * y) / (np.sum(x * x) or 1.0), 0, _LARGEST_SLOPE))
        residuals = np.sort(y - slope * x)
        if not np.ptp(residuals):
            raise ValueError("The covariates give the outcome exactly, so there is no noise.")
        scale = math.sqrt(n / (n - 1 - (slope > 0))) if sd is None else sd / residuals.std()
        return cls(slope, scale * residuals)

    def predictor(self, predicted: Floats) -> Floats:
        return self.slope * predicted

    def expected(self, predictor: Floats) -> Floats:
        return predictor

    def sd(self, predictor: Floats) -> float:
        return float(self.residuals.std())

    def draw(self, predictor: Floats, uniforms: Floats) -> Floats:
        return predictor + self.residuals[(uniforms[0] * len(self.residuals)).astype(np.intp)]


@dataclass(frozen=True)
class Logistic:
    """An event whose log odds is the predictor."""

    slope: float
    classes: NDArray[Any]
    limits = (0.0, 1.0)

    @classmethod
    def fit(cls, y: NDArray[Any], predicted: Floats, classes: NDArray[Any]) -> Logistic:
        event, x = y == classes[1], cls(1.0, classes).predictor(predicted)

        def profile(slope: float) -> float:
            shift = _root(lambda c: expit(c + slope * x).mean() - event.mean())
            return float(log_expit(np.where(event, 1, -1) * (shift + slope * x)).sum())

        return cls(_best_slope(profile) if 0 < event.mean() < 1 else 0.0, classes)

    def predictor(self, predicted: Floats) -> Floats:
        return self.slope * logit(np.clip(predicted, _EDGE, 1 - _EDGE))

    def expected(self, predictor: Floats) -> Floats:
        return expit(predictor)

    def sd(self, predictor: Floats) -> float:
        return math.sqrt(np.mean(expit(predictor) * expit(-predictor)))

    def draw(self, predictor: Floats, uniforms: Floats) -> NDArray[Any]:
        return self.classes[(uniforms[0] < expit(predictor)).astype(np.intp)]


@dataclass(frozen=True)
class Hazards:
    """A time whose hazard is constant between `edges`, and proportional to exp(-predictor).

    Follow-up ends at the horizon, or earlier by `dropout`: the share of patients who would be lost
    by the horizon at a constant rate, or else the real patients' times and share still followed.
    """

    slope: float
    edges: Floats
    cumulative: Floats
    dropout: float | tuple[Floats, Floats]

    @classmethod
    def fit(
        cls, y: NDArray[np.void], predicted: Floats, horizon: float, dropout: float | None
    ) -> Hazards:
        edges = np.append(0.0, choose_time_grid(y, horizon, None))
        widths, event = np.diff(edges), y["event"] & (y["time"] <= horizon)
        exposure = np.clip(y["time"][:, None] - edges[:-1], 0, widths)
        events = np.bincount(interval_of(edges[1:], y["time"][event]), minlength=len(widths))
        x = cls(1.0, edges, edges, 0.0).predictor(predicted)
        x -= x.mean()

        def at_risk(slope: float) -> Floats:
            return np.einsum("i,ij->j", np.exp(-slope * x), exposure)

        slope = _best_slope(lambda b: -b * x[event].sum() - np.sum(events * np.log(at_risk(b))))
        # Half an event, spread over the follow-up, leaves no interval without a hazard.
        rates = events / at_risk(slope) + 0.5 / at_risk(slope).sum()
        censored = y.copy()
        censored["event"] = ~y["event"]
        lost = kaplan_meier(censored) if dropout is None else dropout
        return cls(slope, edges, np.append(0.0, np.cumsum(rates * widths)), lost)

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, float(self.edges[-1])

    def predictor(self, predicted: Floats) -> Floats:
        share = np.clip(predicted / self.edges[-1], _EDGE, 1 - _EDGE)
        return -self.slope * np.log(-np.log(share))

    def expected(self, predictor: Floats) -> Floats:
        hazard = np.exp(-predictor)[:, None] * self.cumulative
        return np.sum(np.exp(-hazard[:, :-1]) * exprel(-np.diff(hazard)) * np.diff(self.edges), 1)

    def sd(self, predictor: Floats) -> float:
        quantiles = (np.arange(200) + 0.5) / 200
        times = np.minimum(self._times(predictor[:, None], quantiles), self.edges[-1])
        return math.sqrt(times.var(axis=1).mean())

    def draw(self, predictor: Floats, uniforms: Floats) -> NDArray[np.void]:
        times, followed = self._times(predictor, uniforms[0]), self._follow_up(uniforms[1])
        y = np.empty(len(times), dtype=TARGET_DTYPE)
        y["event"], y["time"] = times <= followed, np.minimum(times, followed)
        return y

    def _times(self, predictor: Floats, uniforms: Floats) -> Floats:
        hazard = -np.log1p(-uniforms) * np.exp(predictor)
        return np.interp(hazard, self.cumulative, self.edges, right=np.inf)

    def _follow_up(self, uniforms: Floats) -> Floats:
        horizon = self.edges[-1]
        if isinstance(self.dropout, tuple):
            times, followed = self.dropout
            lost = np.append(times, np.inf)[np.searchsorted(1 - followed, uniforms, "right")]
        elif self.dropout:
            lost = horizon * np.log1p(-uniforms) / math.log1p(-self.dropout)
        else:
            lost = np.full(len(uniforms), np.inf)
        return np.minimum(lost, horizon)
