"""Where inside its interval an event falls. With it, a coarse grid biases no average."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.arrays import Floats
from bartborrow._core.stored import record
from bartborrow._models.survival.times import risk_table

# The horizon is divided into about this many cells. The events in one are put at their mean time.
_CELLS = 256
# An exponential tail's cells span this many mean lives. The last takes what little is left.
_TAIL_LIVES = 12


def interval_of(ends: Floats, times: Floats) -> NDArray[np.intp]:
    """The interval of each time. An interval holds its end, and the first holds zero too."""
    return np.minimum(ends.searchsorted(times), len(ends) - 1)


class CumulativeHazard:
    """One source's cumulative hazard, without covariates.

    It is Kaplan and Meier's, but for a prior in each interval: one more event, spread evenly, among
    as many more patients as keep the interval's rate. So it rises where there are no events, and
    goes on at that rate where follow-up stops inside an interval.
    """

    def __init__(self, y: NDArray[np.void], ends: Floats) -> None:
        self.ends = ends
        n_cells = max(4, _CELLS // len(ends))
        edges = np.linspace(np.append(0, ends[:-1]), ends, n_cells, endpoint=False, axis=1)
        self.edges = np.append(edges, ends[-1])
        middles = (self.edges[:-1] + np.diff(self.edges) / 2).reshape(edges.shape)
        followed = len(y) - np.sort(y["time"]).searchsorted(middles)

        times, events, at_risk = risk_table(y)
        inside = times <= ends[-1]
        self.times, self.events = times[inside], events[inside]
        intervals = interval_of(ends, self.times)
        n_events = np.bincount(intervals, self.events, len(ends))
        extra = (followed.mean(axis=1) + 1) / (n_events + 0.5)
        jumps = -np.log1p(-self.events / (at_risk[inside] + extra[intervals]))
        self.steps = np.append(0, np.cumsum(jumps))
        self.smooth = np.append(0, np.cumsum(1 / n_cells / (followed + extra[:, None])))

    def since_start(self, times: Floats, intervals: NDArray[np.intp]) -> Floats:
        """The hazard from the start of each interval up to and including each time."""
        return self._at(times) - np.append(0, self._at(self.ends))[intervals]

    def _at(self, times: Floats) -> Floats:
        steps = self.steps[self.times.searchsorted(times, "right")]
        return steps + np.interp(times, self.edges, self.smooth)

    def share_survived(self, times: Floats) -> Floats:
        """What censoring at each time is worth, as a share of surviving its whole interval.

        It is the odds of an event by then over the odds of one by the interval's end. With these
        shares, events over events and survivors is this curve's hazard for the interval.
        """
        intervals = interval_of(self.ends, times)
        part = self.since_start(np.minimum(times, self.ends[-1]), intervals)
        whole = self.since_start(self.ends[intervals], intervals)
        return np.exp(part - whole) * np.expm1(-part) / np.expm1(-whole)


@record
@dataclass(eq=False)
class Timing:
    """One source's posterior for the time of an event, given the interval that it falls in.

    Each interval has a Dirichlet mixture of the times at which events were seen and a smooth part.

    Attributes
    ----------
    edges : ndarray of shape (n_intervals * n_cells + 1,)
        The cells' edges.
    spread : ndarray of shape (n_intervals, n_cells)
        Each cell's share of its interval's smooth part.
    times : ndarray of shape (n_points,)
        The mean time of the events in each cell that has any.
    intervals, concentration : ndarray of shape (n_intervals + n_points,)
        The interval and the Dirichlet parameter of each smooth part, and then of each time.
    """

    edges: Floats
    spread: Floats
    times: Floats
    intervals: NDArray[np.intp]
    concentration: Floats

    @classmethod
    def fit(cls, hazard: CumulativeHazard) -> "Timing":
        """Share out each interval's events as `hazard` does."""
        edges, n_intervals = hazard.edges, len(hazard.ends)
        n_cells = (len(edges) - 1) // n_intervals
        of_cell = np.arange(len(edges) - 1) // n_cells
        cells = interval_of(edges[1:], hazard.times)

        survival = np.exp(-hazard.since_start(hazard.times, of_cell[cells]))
        drops = np.maximum(survival * np.expm1(np.diff(hazard.steps)), 1e-100)
        middles = edges[:-1] + np.diff(edges) / 2
        smooth = np.exp(-hazard.since_start(middles, of_cell)) * np.diff(hazard.smooth)
        spread = np.maximum(smooth, 1e-100).reshape(n_intervals, n_cells)

        found, first, points = np.unique(cells, return_index=True, return_inverse=True)
        masses = np.bincount(points, drops)
        # Measured from the cell's first event, so that tied times stay exactly where they are.
        delays = np.bincount(points, drops * (hazard.times - hazard.times[first][points]))
        times = hazard.times[first] + delays / masses

        intervals = np.append(np.arange(n_intervals), of_cell[found])
        masses = np.append(spread.sum(axis=1), masses)
        shares = masses / np.bincount(intervals, masses)[intervals]
        counts = np.append(np.ones(n_intervals), np.bincount(points, hazard.events))
        # Under censoring, late events stand for more patients, and so count as fewer.
        n_effective = 1 / np.bincount(intervals, shares**2 / counts)
        spread /= spread.sum(axis=1, keepdims=True)
        return cls(edges, spread, times, intervals, shares * n_effective[intervals])

    def with_tail(self, horizon: float, rate: float) -> "Timing":
        """Add a last interval, up to the horizon, in which events come at a constant rate."""
        (n_intervals, n_cells), start = self.spread.shape, self.edges[-1]
        delays = np.linspace(0, min(horizon - start, _TAIL_LIVES / rate), n_cells + 1)
        shares = np.diff(np.expm1(-rate * delays)) / np.expm1(-rate * delays[-1])
        return Timing(
            np.concatenate([self.edges, start + delays[1:-1], [horizon]]),
            np.vstack([self.spread, shares]),
            self.times,
            np.insert(self.intervals, n_intervals, n_intervals),
            np.insert(self.concentration, n_intervals, 1.0),
        )

    def draw_weights(self, seed: tuple[int, ...], n_chains: int, n_draws: int) -> Floats:
        """The mixtures' weights, of shape (n_chains * n_draws, n_intervals + n_points)."""
        size = (n_draws, len(self.concentration))
        gammas = np.concatenate(
            [
                np.random.default_rng([*seed, chain]).standard_gamma(self.concentration, size)
                for chain in range(n_chains)
            ]
        )
        gammas /= self._by_interval(gammas).take(self.intervals, axis=1)
        return gammas

    def _by_interval(self, values: Floats) -> Floats:
        totals = values[:, : len(self.spread)].copy()
        found, first = np.unique(self.intervals[len(self.spread) :], return_index=True)
        totals[:, found] += np.add.reduceat(values[:, len(self.spread) :], first, axis=1)
        return totals

    def time_lost(self, weights: Floats, power: int) -> Floats:
        """A moment of the share of the horizon that an event takes, (n_draws, n_intervals)."""
        lost = 1 - self.edges / self.edges[-1]
        early, late = lost[:-1], lost[1:]
        in_cell = sum(early**i * late ** (power - i) for i in range(power + 1)) / (power + 1)
        smooth = (self.spread * np.reshape(in_cell, self.spread.shape)).sum(axis=1)
        points = (1 - self.times / self.edges[-1]) ** power
        return self._by_interval(weights * np.append(smooth, points))

    def share_by(self, weights: Floats, times: Floats, intervals: NDArray[np.intp]) -> Floats:
        """The share of its interval's events that occur by each time, (n_draws, n_times)."""
        n_intervals, n_cells = self.spread.shape
        shares = np.empty((len(weights), len(times)))
        for j in np.unique(intervals):
            chosen, points = intervals == j, self.intervals[n_intervals:] == j
            edges = self.edges[j * n_cells : (j + 1) * n_cells + 1]
            smooth = np.interp(times[chosen], edges, np.append(0, np.cumsum(self.spread[j])))
            steps = np.zeros((len(weights), points.sum() + 1))
            np.cumsum(weights[:, n_intervals:][:, points], axis=1, out=steps[:, 1:])
            passed = self.times[points].searchsorted(times[chosen], "right")
            shares[:, chosen] = weights[:, [j]] * smooth + steps[:, passed]
        return np.minimum(shares, 1, out=shares)
