"""The fitted response surfaces, by source and arm."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bartborrow._core.quantiles import draws_interval
from bartborrow._core.validation import check_integer, check_level
from bartborrow.effect import ExternalControlEffect
from bartborrow.effect._averages import draws_by_source
from bartborrow.effect._kinds import BINARY, CONTINUOUS
from bartborrow.effect._layout import Data, Layout, take_rows
from bartborrow.effect._outcome_model import row_blocks
from bartborrow.effect._rows import label_text
from bartborrow.plotting import _base

_TREATED, _CONTROL = "Trial, treated", "Trial, control"


class SurfaceDisplay:
    """The expected outcome along one covariate, with its band, for each arm and source.

    Make one with :meth:`from_estimator`.

    Parameters
    ----------
    curves : dict of DataFrame
        For each group's name, the columns x, mean, lower and upper.
    points : dict of DataFrame
        For each group's name, its patients' x and y, and perhaps whether each is censored. A group
        need not have a curve.
    feature_name, outcome_name : str
        The labels of the axes.
    level : float
        The posterior probability of the bands.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    lines_, bands_, scatters_ : dict
        Each group's artists.

    Examples
    --------
    >>> from bartborrow import ExternalControlEffect
    >>> from bartborrow.datasets import make_trial
    >>> from bartborrow.plotting import SurfaceDisplay
    >>> trial = make_trial(scenario=1, random_state=0)
    >>> model = ExternalControlEffect(random_state=0).fit(trial.X, trial.y)
    >>> list(SurfaceDisplay.from_estimator(model, trial.X, trial.y, "x1").curves)
    ['Trial, treated', 'Trial, control', 'Source 1']
    """

    def __init__(
        self,
        *,
        curves: dict[str, pd.DataFrame],
        points: dict[str, pd.DataFrame],
        feature_name: str,
        outcome_name: str,
        level: float,
    ) -> None:
        self.curves = curves
        self.points = points
        self.feature_name = feature_name
        self.outcome_name = outcome_name
        self.level = level

    @classmethod
    def from_estimator(
        cls,
        model: ExternalControlEffect,
        X: Any,
        y: ArrayLike,
        feature: str | int,
        *,
        level: float = 0.95,
        grid_resolution: int = 50,
        ax: Any = None,
    ) -> SurfaceDisplay:
        """Draw a fitted analysis's surfaces over the data.

        Other covariates are averaged over the trial's patients, for every source alike, so the
        curves differ by arm and source and not by case mix. The points are not adjusted.
        A binary outcome's are at 0 and 1. A time is cut off at the horizon, and is drawn hollow if
        it was censored before that, so such points lie lower than the restricted mean would.

        Parameters
        ----------
        model : ExternalControlEffect
            A fitted analysis.
        X : data frame or array of shape (n_rows, n_columns)
            Rows with the columns seen in ``fit``.
        y : array-like of shape (n_rows,)
            Their outcomes.
        feature : str or int
            The name or position in X of a numeric covariate.
        level : float, default=0.95
            The posterior probability of the pointwise bands.
        grid_resolution : int, default=50
            The most points on a curve. A curve spans the patients of its source.
        ax : matplotlib Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        display : SurfaceDisplay
        """
        _base.pyplot(cls)
        _base.check_fitted_analysis(model)
        level = check_level(level)
        check_integer(grid_resolution, "grid_resolution", 2)
        table, rows = model._read(X)
        outcome, outcome_name = _read_outcome(model, y, len(table))
        arms, patients = model._arms, rows.trial_patients
        covariates = arms.layout.select_covariates(table)
        j, name, x = _base.read_covariate(arms.layout, covariates, feature)
        if np.isnan(x[patients]).all():
            raise ValueError(f"X has no patient of the trial with a value of {name!r}.")
        rows.warn_left_out()

        members = {_TREATED: rows.treated & rows.in_trial, _CONTROL: rows.control & rows.in_trial}
        surfaces = {_TREATED: (arms.treated, 0, patients), _CONTROL: (arms.control, 0, patients)}
        told_apart = arms.sources.tolist()
        for code in np.unique(rows.source.codes[rows.control & ~rows.in_trial]):
            label = rows.source.labels[code]
            group = f"Source {label_text(label)}"
            members[group] = rows.control & (rows.source.codes == code)
            if label in told_apart:
                surfaces[group] = arms.control, told_apart.index(label), members[group].nonzero()[0]

        background = take_rows(covariates, patients if covariates.shape[1] > 1 else patients[:1])
        curves = {}
        for group, (arm, source, span) in surfaces.items():
            grid = _grid(x[span], grid_resolution)
            if len(grid):
                draws = _averaged_draws(
                    arm, arms.layout, background, j, grid, arms.sources[[source]]
                )
                mean, (lower, upper) = draws.mean(axis=1), draws_interval(draws, level).T
                curves[group] = pd.DataFrame(
                    {"x": grid, "mean": mean, "lower": lower, "upper": upper}
                )
        observed = pd.DataFrame({"x": x, **outcome})
        points = {group: observed[at].reset_index(drop=True) for group, at in members.items()}
        return cls(
            curves=curves, points=points, feature_name=name, outcome_name=outcome_name, level=level
        ).plot(ax=ax)

    def plot(self, ax: Any = None) -> SurfaceDisplay:
        """Draw the stored curves and points.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        display : SurfaceDisplay
        """
        (self.ax_,) = (ax,) = _base.make_axes(self, ax, (1, 1), (6.4, 4.4))
        self.lines_, self.bands_, self.scatters_ = {}, {}, {}
        entries: list[tuple[Any, str]] = []
        for i, (group, points) in enumerate(self.points.items()):
            # The treated arm is vermilion, the trial's controls blue, and no source is either.
            colour = _base.PALETTE[1 - i if i < 2 else 2 + (i - 2) % (len(_base.PALETTE) - 2)]
            marks = {
                "s": 16 if i < 2 else 10,
                "marker": _base.MARKERS[i % len(_base.MARKERS)],
                "alpha": float(np.clip(6 / np.sqrt(len(points) + 1), 0.08, 0.75)),
                "zorder": 2 if i < 2 else 1,
                "rasterized": len(points) > 2000,
            }
            xy = points[["x", "y"]].to_numpy()
            censored = np.asarray(points.get("censored", np.zeros(len(points))), dtype=np.bool_)
            artists = [ax.scatter(*xy[~censored].T, color=colour, linewidths=0, **marks)]
            if censored.any():
                ax.scatter(*xy[censored].T, facecolors="none", edgecolors=colour, lw=0.8, **marks)
            self.scatters_[group] = artists[0]
            if group in self.curves:
                x, mean, lower, upper = self.curves[group][["x", "mean", "lower", "upper"]].T.values
                self.bands_[group] = ax.fill_between(x, lower, upper, color=colour, alpha=0.2, lw=0)
                (self.lines_[group],) = ax.plot(
                    x, mean, color=colour, lw=1.8, ls="-" if i < 2 else "--", zorder=3
                )
                artists += [self.bands_[group], self.lines_[group]]
            n_missing = int(points["x"].isna().sum())
            missing = f", {n_missing} not shown" if n_missing else ""
            entries.append((tuple(artists), f"{group} (n = {len(points):,}{missing})"))
        if any(np.any(points.get("censored")) for points in self.points.values()):
            (hollow,) = ax.plot([], [], "o", mfc="none", color=_base.GREY, ms=4, mew=0.7)
            entries.append((hollow, "Censored before the horizon"))
        # A binary outcome's points line the top and the bottom, so the legend keeps off both.
        is_binary = all(points["y"].isin([0, 1]).all() for points in self.points.values())
        box = (0, 0.07, 1, 0.86) if is_binary else None
        title = f"Mean and {_base.percent(self.level)} band"
        _base.legend(ax, entries, title=title, bbox_to_anchor=box)
        ax.set(xlabel=_base.plain(self.feature_name), ylabel=_base.plain(self.outcome_name))
        return self


def _read_outcome(model: ExternalControlEffect, y: Any, n_rows: int) -> tuple[dict[str, Any], str]:
    """Return the outcomes on the scale of the expected outcome, and that scale's name."""
    kind, name = model._kind(), getattr(y, "name", None)
    outcome = kind.read(y, n_rows)
    if kind is CONTINUOUS:
        return {"y": outcome}, str(name or "Outcome")
    if kind is BINARY:
        no_event, event = model.classes_.tolist()
        # A row that the analysis leaves out may hold a third label.
        values = [{no_event: 0.0, event: 1.0}.get(label, np.nan) for label in outcome.tolist()]
        if np.isnan(values).all():
            raise ValueError(f"y holds neither of the model's classes, {no_event!r} and {event!r}.")
        return {"y": values}, f"Risk of {name or 'outcome'} = {label_text(event)}"
    time, horizon = outcome["time"], model.horizon_
    censored = ~outcome["event"] & (time < horizon)
    return {"y": np.minimum(time, horizon), "censored": censored}, _base.outcome_name(model)


def _grid(values: NDArray[np.float64], resolution: int) -> NDArray[np.float64]:
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) <= resolution:
        return distinct
    return np.linspace(distinct[0], distinct[-1], resolution)


def _averaged_draws(
    model: Any, layout: Layout, background: Data, j: int, grid: NDArray[Any], source: NDArray[Any]
) -> NDArray[np.float64]:
    """Average the draws over rows with covariate j set to each value: (len(grid), n_draws)."""
    n = len(background)
    total = None
    for block in row_blocks(model, len(grid) * n):
        point, patient = np.divmod(block, n)
        covariates = take_rows(background, patient)
        if isinstance(covariates, pd.DataFrame):
            covariates.isetitem(j, grid[point])
        else:
            covariates = covariates.astype(np.result_type(covariates, grid))
            covariates[:, j] = grid[point]
        draws = draws_by_source(model, layout, covariates, np.arange(len(block)), source)[:, 0]
        if total is None:
            total = np.zeros((len(grid), len(draws)))
        points, starts = np.unique(point, return_index=True)
        total[points] += np.add.reduceat(draws.T, starts)
    assert total is not None
    return total / n
