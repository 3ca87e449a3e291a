"""The protocol of a survival model, written once over any probit classifier."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from bartborrow._core.arrays import Floats
from bartborrow._core.memory import require_memory
from bartborrow._core.messages import either, named
from bartborrow._core.quantiles import draws_interval
from bartborrow._core.tables import Column, Table, validate_table
from bartborrow._core.validation import (
    check_level,
    check_protocol_parameters,
    check_sample_weight,
    draw_entropy,
)
from bartborrow._core.warn import warn
from bartborrow._core.words import brief_list
from bartborrow._models.base import OutcomeModel
from bartborrow._models.classifier import OutcomeClassifier, _log
from bartborrow._models.docs import with_method_docs
from bartborrow._models.encoding import ColumnEncoder, Encoded
from bartborrow._models.survival.loops import expected_losses, undo_thinning
from bartborrow._models.survival.person_periods import PatientIntervals, expand
from bartborrow._models.survival.times import (
    check_survival_target,
    choose_time_grid,
    concordance,
    final_rate,
    grid_up_to,
    known_until,
)
from bartborrow._models.survival.timing import CumulativeHazard, Timing, interval_of

Model = TypeVar("Model", bound="HazardModel")

# The hazards held at once: 17 MB.
_BLOCK_VALUES = 2**21
# So few rows' draws stay in the cache while they are transposed.
_SD_ROWS = 16


class Tile(NamedTuple):
    """Some draws of some rows' hazards, of shape (n_draws, n_intervals, n_rows)."""

    draws: slice
    rows: slice
    hazards: Floats


@lru_cache(maxsize=4)
def _recent_weights(timing: Timing, seed: tuple[int, ...], n_chains: int, n_draws: int) -> Floats:
    """They are too large to store with a model, and slow to draw again for every curve."""
    weights = timing.draw_weights(seed, n_chains, n_draws)
    weights.flags.writeable = False
    return weights


def _check_times(times: ArrayLike, horizon: float) -> Floats:
    values = np.atleast_1d(times)
    if values.ndim != 1 or len(values) == 0 or values.dtype.kind not in "fiu":
        raise ValueError(f"times must be a number or a list of numbers, got {times!r}.")
    values = values.astype(np.float64)
    if len(outside := values[~((values >= 0) & (values <= horizon * (1 + 1e-9)))]):
        raise ValueError(
            f"times must lie from 0 to the horizon, {horizon:.10g}, but one is "
            f"{outside[0]:.10g}. For later times, fit with a larger horizon."
        )
    return values


@dataclass(frozen=True, eq=False)
class SurvivalFunction:
    """One patient's curve, which is linear between the times `x`, where its values are `y`."""

    x: Floats
    y: Floats

    @property
    def domain(self) -> tuple[float, float]:
        """The first and last times at which it can be called."""
        return 0.0, float(self.x[-1])

    def __call__(self, times: ArrayLike) -> Any:
        survival = np.interp(_check_times(times, self.x[-1]), self.x, self.y)
        return survival if np.ndim(times) else survival[0]


@with_method_docs
@dataclass(eq=False, repr=False, kw_only=True)
class HazardModel(OutcomeModel):
    """A classifier's probability of an event in each interval, given survival to its start.

    The classifier sees the columns of X, and after them the interval's number. Its draws, with
    each source's `Timing` inside the intervals, make the survival curves.

    A horizon may lie beyond the longest time if a curve has reached 0. The classifier then stops at
    that time. What little survival it leaves there falls at the rate of the last events, so that a
    distant horizon adds next to nothing, and yet a new patient who lives longer is not impossible.
    """

    horizon: float | None = None
    time_grid: Any = None

    _uses_covariates = True

    @abstractmethod
    def _fit_encoder(self, table: Table) -> ColumnEncoder:
        """Learn the columns' roles."""

    @abstractmethod
    def _make_classifier(
        self, table: Table, encoder: ColumnEncoder, settings: dict[str, Any]
    ) -> OutcomeClassifier:
        """The classifier to fit, from this model's parameters as they apply to its columns."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_classifier")

    def fit(self: Model, X: Any, y: Any) -> Model:
        """Draw from the posterior.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_features)
            The covariates, and the source if there is one.
        y : structured array of shape (n_rows,), or DataFrame of shape (n_rows, 2)
            The event flag, True or 1 for an event and False or 0 for censoring, and then the time.

        Returns
        -------
        self
            The fitted model.
        """
        if not getattr(self, "warm_start", False):
            # Should this fit fail, the last one's draws must not answer for the new columns.
            self.__dict__.pop("_classifier", None)
        is_new = not self.__sklearn_is_fitted__()
        check_protocol_parameters(self)
        table = validate_table(self, X, reset=is_new)
        y = check_survival_target(y, len(table))
        encoder = self._fit_encoder(table)
        encoded = self._transform(encoder, table)
        known = np.array([known_until(y[encoded.source == k]) for k in np.unique(encoded.source)])
        grid = choose_time_grid(y, self.horizon, self.time_grid, known.max())
        horizon, longest = float(grid[-1]), float(y["time"].max())
        ends = grid if horizon <= longest else grid_up_to(grid, longest)
        if horizon > known_until(y):
            warn(
                f"No patient is followed to {named('horizon', horizon, 'g')}, so the later "
                f"survival of source(s) {brief_list(encoder.sources[known < horizon].tolist())} is "
                "an extrapolation. Check the unit of time, or lower "
                f"{either('the horizon', '--horizon')}."
            )
        if is_new:
            self._entropy = draw_entropy(self.random_state)

        timings, share_survived = [], np.empty(len(y))
        for code in range(len(encoder.sources)):
            members = encoded.source == code
            hazard = CumulativeHazard(y[members], ends)
            timings.append(Timing.fit(hazard))
            share_survived[members] = hazard.share_survived(y["time"][members])
        columns = zip(encoded.covariates.T, encoder.categories, strict=False)
        labels = [codes for codes, levels in columns if levels is not None]
        rows = expand(y, ends, share_survived, encoded.source, labels)

        self._classifier = self._fit_classifier(table, encoder, rows)
        if horizon > longest:  # time_grid_ then has one more interval than the classifier
            rate, ends = final_rate(y), np.append(ends, horizon)
            self._tail_hazard = float(-np.expm1(-rate * (horizon - longest)))
            timings = [timing.with_tail(horizon, rate) for timing in timings]
        self._encoder, self._timings, self._kept = encoder, timings, rows.kept
        self.time_grid_, self.horizon_, self.sources_ = ends, horizon, encoder.sources
        self._shape = [int(self.n_chains), int(self.n_draws)]
        weights = map(self._timing_weights, range(len(timings)))
        lost = [[t.time_lost(w, p) for p in (1, 2)] for t, w in zip(timings, weights, strict=True)]
        # Moment, interval, draw, source.
        self._time_lost = np.ascontiguousarray(np.transpose(lost, (1, 3, 2, 0)))
        return self

    def _fit_classifier(
        self, table: Table, encoder: ColumnEncoder, rows: PatientIntervals
    ) -> OutcomeClassifier:
        used = [
            j
            for j in range(table.shape[1])
            if self._uses_covariates or j == encoder.source_position
        ]
        covariates = zip(encoder.covariate_positions, encoder.categories, strict=True)
        categorical = {j for j, levels in covariates if levels is not None}
        names: list[str] = []
        for name in [*(table.names[j] if table.names else f"x{j}" for j in used), "interval"]:
            while name in names:
                name += "'"
            names.append(name)
        columns = [table.columns[j].take(rows.patient) for j in used]
        columns.append(Column("The interval", rows.interval))
        source = encoder.source_position
        settings = self.get_params(deep=False) | {
            "classes": [False, True],
            "source": None if source is None else used.index(source),
            "categorical_features": [j in categorical for j in used] + [False],
            "random_state": self._entropy,
        }
        del settings["horizon"], settings["time_grid"]
        classifier = self._make_classifier(table, encoder, settings)
        return classifier.fit(Table.of_columns(names, columns), rows.event)

    def _timing_weights(self, source: int) -> Floats:
        # The first word keeps these streams apart from the classifier's.
        return _recent_weights(self._timings[source], (1, self._entropy, source), *self._shape)

    def _transform(self, encoder: ColumnEncoder, table: Table) -> Encoded:
        return encoder.transform(table)

    def _encode(self, X: Any) -> Encoded:
        return self._transform(self._encoder, validate_table(self, X, reset=False))

    def _values_per_row(self) -> int:
        return self._shape[0] * self._shape[1]

    def _interval_blocks(self, n_rows: int, n_times: int = 0) -> list[slice]:
        """Blocks of rows whose draws can be held for every interval, or for every time."""
        size = max(1, _BLOCK_VALUES // (self._values_per_row() * max(len(self._kept), n_times)))
        return [slice(start, start + size) for start in range(0, n_rows, size)]

    def _classifier_tiles(self, patients: Encoded, *, prior: bool) -> Iterator[Tile]:
        """Its draws in each interval, for patients of one source. A subclass may be quicker."""
        model, n_intervals = self._classifier, len(self._kept)
        for rows in self._interval_blocks(len(patients)):
            block = patients[rows]
            intervals = np.repeat(np.arange(n_intervals, dtype=np.float64), len(block))
            covariates = np.column_stack([np.tile(block.covariates, (n_intervals, 1)), intervals])
            pairs = Encoded(covariates, np.tile(block.source, n_intervals))
            draws = model._prior_expected_draws(pairs) if prior else model._expected_draws(pairs)
            shape = len(draws), n_intervals, len(block)
            yield Tile(slice(None), rows, np.ascontiguousarray(draws).reshape(shape))

    def _thinned_hazards(self, patients: Encoded, *, prior: bool = False) -> Iterator[Tile]:
        """The classifier's draws, with any last interval added."""
        for draws, rows, hazards in self._classifier_tiles(patients, prior=prior):
            if len(self.time_grid_) > len(self._kept):
                tail = np.full_like(hazards[:, :1], self._tail_hazard)
                hazards = np.concatenate([hazards, tail], axis=1)
            yield Tile(draws, rows, hazards)

    def _shares_kept(self) -> Floats:
        return np.append(self._kept, np.ones(len(self.time_grid_) - len(self._kept)))

    def _hazards(self, patients: Encoded) -> Iterator[Tile]:
        kept = self._shares_kept()
        for tile in self._thinned_hazards(patients):
            undo_thinning(tile.hazards, kept)
            yield tile

    def _by_source(
        self, patients: Encoded, compute: Callable[[Encoded], Floats], n_results: int
    ) -> Floats:
        """Results of shape (n_results, n_draws_total, n_rows), from each source's rows in turn."""
        present = np.unique(patients.source)
        if len(present) == 1 and self._uses_covariates:
            return compute(patients)
        results = np.empty((n_results, self._values_per_row(), len(patients)))
        for source in present:
            members = np.flatnonzero(patients.source == source)
            # Without covariates, one patient stands for all of a source.
            found = compute(patients[members if self._uses_covariates else members[:1]])
            is_run = members[-1] - members[0] < len(members)  # which is far quicker to fill
            results[..., slice(members[0], members[-1] + 1) if is_run else members] = found
        return results

    def _lost_moments(self, block: Encoded, time_lost: Floats, *, prior: bool = False) -> Floats:
        """Draws of the moments of the share of the horizon that each patient loses."""

        def compute(patients: Encoded) -> Floats:
            moments = np.empty((len(time_lost), self._values_per_row(), len(patients)))
            kept, lost = self._shares_kept(), time_lost[..., patients.source[0]]
            for draws, rows, hazards in self._thinned_hazards(patients, prior=prior):
                moments[:, draws, rows] = expected_losses(hazards, kept, lost[..., draws])
            return moments

        return self._by_source(block, compute, len(time_lost))

    def _restricted_means(self, lost: Floats) -> Floats:
        """In place, from the expected shares of the horizon that are lost."""
        np.subtract(1, np.minimum(lost, 1, out=lost), out=lost)
        return np.multiply(self.horizon_, lost, out=lost)

    def _expected_draws(self, encoded: Encoded) -> Floats:
        return self._restricted_means(self._lost_moments(encoded, self._time_lost[:1])[0])

    def _draws_and_sds(self, encoded: Encoded) -> tuple[Floats, Floats]:
        """Those draws and `outcome_sd`, from one pass through the hazards."""
        first, second = self._lost_moments(encoded, self._time_lost)
        sds = np.empty(len(encoded))
        for start in range(0, len(encoded), _SD_ROWS):
            rows = slice(start, start + _SD_ROWS)
            variances = np.maximum(second[:, rows] - first[:, rows] ** 2, 0)
            sds[rows] = np.sqrt(variances.T, order="C").mean(axis=-1)
        return self._restricted_means(first), self.horizon_ * sds

    def _prior_expected_draws(self, encoded: Encoded) -> Floats:
        lost = 1 - (self.time_grid_ - np.diff(self.time_grid_, prepend=0) / 2) / self.horizon_
        evenly = np.broadcast_to(lost[:, None, None], self._time_lost[:1].shape)
        return self._restricted_means(self._lost_moments(encoded, evenly, prior=True)[0])

    def _survival_at_edges(self, block: Encoded) -> Floats:
        """Survival before any interval and after each, (n_intervals + 1, n_draws_total, n_rows)."""
        n_edges = len(self.time_grid_) + 1

        def compute(patients: Encoded) -> Floats:
            survival = np.ones((n_edges, self._values_per_row(), len(patients)))
            for draws, rows, hazards in self._hazards(patients):
                np.subtract(1, hazards.transpose(1, 0, 2), out=survival[1:, draws, rows])
            for j in range(2, n_edges):
                survival[j] *= survival[j - 1]
            return survival

        return self._by_source(block, compute, n_edges)

    def _curve_blocks(self, encoded: Encoded, times: Floats) -> Iterator[tuple[slice, Floats]]:
        """Blocks of rows, each with its curves, of shape (n_times, n_draws_total, n_rows)."""
        intervals = interval_of(self.time_grid_, times)
        present, sources = np.unique(encoded.source, return_inverse=True)
        shares = [
            self._timings[code].share_by(self._timing_weights(code), times, intervals).T
            for code in present
        ]
        to_come = 1 - np.stack(shares, axis=-1)
        for rows in self._interval_blocks(len(encoded), len(times)):
            survival = self._survival_at_edges(encoded[rows])
            curves = (survival[:-1] - survival[1:])[intervals]
            curves *= to_come if len(present) == 1 else to_come[..., sources[rows]]
            curves += survival[intervals + 1]
            yield rows, curves

    def _summarise_curves(
        self, X: Any, times: ArrayLike, summarise: Callable[[Floats], Floats]
    ) -> Floats:
        blocks = self._curve_blocks(self._encode_fitted(X), _check_times(times, self.horizon_))
        return np.concatenate(
            [summarise(np.ascontiguousarray(curves.transpose(2, 0, 1))) for _, curves in blocks]
        )

    def _mean_survival_draws(self, X: Any, times: ArrayLike) -> Floats:
        """Draws of the mean curve of rows from one source, of shape (n_draws_total, n_times).

        A curve is linear in the survival at the intervals' edges, so those are averaged first.
        """
        encoded, checked = self._encode_fitted(X), _check_times(times, self.horizon_)
        patients = encoded if self._uses_covariates else encoded[:1]
        edges = np.zeros((self._values_per_row(), len(self.time_grid_) + 1))
        edges[:, 0] = len(patients)
        for draws, _, hazards in self._hazards(patients):
            survival = np.subtract(1, hazards, out=hazards)
            for j in range(1, survival.shape[1]):
                survival[:, j] *= survival[:, j - 1]
            edges[draws, 1:] += survival.sum(axis=2)
        edges /= len(patients)
        source, intervals = int(encoded.source[0]), interval_of(self.time_grid_, checked)
        share = self._timings[source].share_by(self._timing_weights(source), checked, intervals)
        before, after = edges[:, intervals], edges[:, intervals + 1]
        return after + (before - after) * (1 - share)

    def predict(self, X: Any) -> Floats:
        """Give the posterior mean of the restricted mean survival time, up to `horizon_`.

        {takes_X}

        Returns
        -------
        ndarray of shape (n_rows,)
            Times, so higher means longer survival. Where a risk is wanted, as by scikit-survival's
            concordance and AUC, use :class:`~bartborrow.model_selection.RiskScorer`.
        """
        return self._expected_mean(self._encode_fitted(X))

    def survival_draws(self, X: Any, times: ArrayLike) -> Floats:
        """Draw each row's probability of surviving beyond each time.

        Parameters
        ----------
        {X}
        {times}

        Returns
        -------
        ndarray of shape (n_chains * n_draws, n_rows, n_times)
            The curves whose areas are the draws of `predict_draws`, in the same order.
        """
        encoded, checked = self._encode_fitted(X), _check_times(times, self.horizon_)
        shape = (self._values_per_row(), len(encoded), len(checked))
        require_memory(
            8 * np.prod(shape, dtype=float), "{:,} draws for {:,} rows at {:,} times".format(*shape)
        )
        draws = np.empty((shape[2], *shape[:2]))
        for rows, curves in self._curve_blocks(encoded, checked):
            draws[..., rows] = curves
        return draws.transpose(1, 2, 0)

    def predict_survival(self, X: Any, times: ArrayLike) -> Floats:
        """Give the posterior mean of each row's survival curve.

        Parameters
        ----------
        {X}
        {times}

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            The probability of surviving beyond each time.
        """
        return self._summarise_curves(X, times, lambda curves: curves.mean(axis=-1))

    def predict_survival_function(self, X: Any) -> NDArray[np.object_]:
        """Give each row's curve as a function of time, as scikit-survival's models do.

        {takes_X}

        Returns
        -------
        ndarray of shape (n_rows,)
            Functions that take times from 0 to `horizon_`, and return what `predict_survival`
            does. Each has its curve's corners as ``x`` and ``y``.
        """
        check_is_fitted(self)
        steps = np.concatenate([timing.times for timing in self._timings])
        times = np.unique(np.concatenate([self._timings[0].edges, steps, np.nextafter(steps, 0)]))
        curves = self.predict_survival(X, times)
        return np.array([SurvivalFunction(times, curve) for curve in curves])

    def survival_interval(self, X: Any, times: ArrayLike, level: float = 0.95) -> Floats:
        """Give a band around each row's survival curve: an equal-tailed interval at each time.

        Parameters
        ----------
        {X}
        {times}
        level : float, default=0.95
            The posterior probability inside each interval.

        Returns
        -------
        ndarray of shape (n_rows, n_times, 2)
            The lower and upper ends.
        """
        level = check_level(level)
        return self._summarise_curves(X, times, lambda curves: draws_interval(curves, level))

    def log_likelihood_draws(self, X: Any, y: Any) -> Floats:
        """Give the log-likelihood of each outcome under each posterior draw.

        An event has the mean density over its interval. A censored row has the probability of
        surviving beyond its time, and a time beyond `horizon_` counts as censored there.

        Parameters
        ----------
        {X}
        y : structured array of shape (n_rows,), or DataFrame of shape (n_rows, 2)
            Their event flags and times.

        Returns
        -------
        ndarray of shape (n_chains * n_draws, n_rows)
            The log-likelihoods, in the order of `predict_draws`.
        """
        encoded = self._encode_for_draws(X)
        y = check_survival_target(y, len(encoded))
        times, event = (
            np.minimum(y["time"], self.horizon_),
            y["event"] & (y["time"] <= self.horizon_),
        )
        intervals = interval_of(self.time_grid_, times)
        draws = np.zeros((self._values_per_row(), len(encoded)))
        for code in np.unique(encoded.source[~event]):
            chosen = ~event & (encoded.source == code)
            weights = self._timing_weights(code)
            draws[:, chosen] = self._timings[code].share_by(
                weights, times[chosen], intervals[chosen]
            )
        for rows in self._interval_blocks(len(encoded)):
            survival, last = self._survival_at_edges(encoded[rows]), intervals[rows]
            before, after = (survival[last + step, :, np.arange(len(last))].T for step in (0, 1))
            failing = before - after
            draws[:, rows] = np.where(event[rows], failing, after + failing * (1 - draws[:, rows]))
        _log(draws)
        draws -= np.where(event, np.log(np.diff(self.time_grid_, prepend=0))[intervals], 0)
        return draws

    def outcome_sd(self, X: Any) -> Floats:
        """Give the SD of a row's survival time, cut off at `horizon_`, around its restricted mean.

        {takes_X}

        Returns
        -------
        ndarray of shape (n_rows,)
            The posterior mean of that SD.
        """
        return self._in_blocks(self._encode_fitted(X), lambda block: self._draws_and_sds(block)[1])

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Give Harrell's concordance between the predicted and the observed times.

        Parameters
        ----------
        {X}
        y : structured array of shape (n_rows,), or DataFrame of shape (n_rows, 2)
            Their event flags and times.
        sample_weight : array-like of shape (n_rows,), default=None
            How many times each row counts.

        Returns
        -------
        float
            The share of comparable pairs that `predict` puts in the right order; 0.5 is chance.
        """
        predicted = self.predict(X)
        weights = check_sample_weight(sample_weight, len(predicted))
        return concordance(check_survival_target(y, len(predicted)), predicted, weights)
