"""From the replicates' records to the tables and curves of the manual."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from output import table

from .replicates import TRIAL_ONLY, Study

Results = list[tuple[Study, pd.DataFrame]]


def _methods(results: Results) -> Iterator[tuple[str, str, pd.DataFrame, pd.DataFrame]]:
    """Each study's title (once) and method, with its records, and the trial-only ones by seed."""
    for study, records in results:
        records = records[records["refused"].notna()]
        alone = records[records["method"] == TRIAL_ONLY].set_index("seed")
        for j, (method, rows) in enumerate(records.groupby("method", sort=False)):
            yield "" if j else study.title, str(method), rows, alone


def percent(events: pd.Series) -> str:
    """A rate with its Monte Carlo standard error."""
    return f"{100 * events.mean():.1f} ({100 * events.sem():.1f})"


def _rmse_change(errors: pd.Series, reference: pd.Series) -> str:
    """The change in RMSE from the trial alone, paired by replicate, by the delta method."""
    own, other = errors**2, reference[errors.index] ** 2
    ratio = np.sqrt(own.mean() / other.mean())
    error = ratio / 2 * (own / own.mean() - other / other.mean()).sem()
    return f"{100 * (ratio - 1):+.1f} ({100 * error:.1f})"


def without_drift(results: Results, *, power: bool = True) -> str:
    """Accuracy and calibration where nothing is added to the external outcomes."""
    header = ["Study", "Borrowing", "RMSE", "Change, %", "Bias / SD", "Coverage, %", "Power, %"]
    lines = []
    for title, method, rows, alone in _methods(results):
        rows = rows[rows["drift"] == 0].set_index("seed")
        error, sd = rows["error"], rows["sd"].mean()
        lines.append(
            [
                title,
                method,
                f"{np.sqrt((error**2).mean()):#.3g}",
                "" if method == TRIAL_ONLY else _rmse_change(error, alone["error"]),
                f"{error.mean() / sd:+.2f} ({error.sem() / sd:.2f})",
                percent(rows["covered"]),
                percent(rows["power"]),
            ]
        )
    end = None if power else -1
    return table(header[:end], [line[:end] for line in lines])


def type_1_error(results: Results) -> str:
    """The share of true nulls rejected at each drift, and the standard error of the largest."""
    drifts = sorted({drift for study, _ in results for drift in study.drifts})
    lines = []
    for title, method, rows, _ in _methods(results):
        by_drift = rows.groupby("drift")["type_1"]
        rates = by_drift.mean()
        cells = [f"{100 * rates[drift]:.1f}" if drift in rates else "" for drift in drifts]
        lines.append([title, method, *cells, percent(by_drift.get_group(rates.idxmax()))])
    return table(["Study", "Borrowing", *(f"{drift:g}" for drift in drifts), "Worst"], lines)


def losses(results: Results) -> str:
    """Count the trials that allowed no analysis, and the fits refused for too few draws."""
    n_failed = sum(records["refused"].isna().sum() for _, records in results)
    shares = pd.concat(
        {study.title: records.groupby("method")["refused"].mean() for study, records in results}
    )
    text = f"{n_failed} trials whose follow-up fell short are left out. " if n_failed else ""
    if not shares.any():
        return f"{text}Every robust fit had enough effective draws."
    title, method = shares.idxmax()
    return (
        f"{text}Robust fits with too few effective draws, which ``fit`` would refuse, are scored "
        f"like the rest. Their share is at most {shares.max():.1%} ({title}; {method})."
    )


def draw_curves(results: Results, path: Path) -> None:
    """A row for each study: RMSE, power and type I error over drift."""
    figure, grid = plt.subplots(
        len(results), 3, figsize=(9, 0.6 + 2 * len(results)), squeeze=False, layout="constrained"
    )
    for axes, (study, records) in zip(grid, results, strict=True):
        for color, (_, method, rows, _) in enumerate(_methods([(study, records)])):
            means = rows.assign(square=rows["error"] ** 2).groupby("drift").mean(numeric_only=True)
            curves = np.sqrt(means["square"]), 100 * means["power"], 100 * means["type_1"]
            for ax, curve in zip(axes, curves, strict=True):
                if method == TRIAL_ONLY:
                    ax.axhline(curve.item(), color="0.3", linestyle="--", label=method)
                else:
                    ax.plot(curve, ".-", color=f"C{color - 1}", label=method)
        alone = axes[0].lines[0].get_ydata()[0]
        axes[0].set(ylabel=study.title, ylim=(0.5 * alone, 1.5 * alone))
        axes[1].set_ylim(0, 100)
        axes[2].set_ylim(0, 15)
    _label(grid[0], "title", ["RMSE of the estimate", "Power, %", "Type I error, %"])
    _label(grid[-1], "xlabel", ["Drift, in error SDs"] * 3)
    handles: Mapping = {line.get_label(): line for ax in grid[:, 0] for line in ax.lines}
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)


def _label(axes: Iterable[plt.Axes], what: str, texts: list[str]) -> None:
    for ax, text in zip(axes, texts, strict=True):
        ax.set(**{what: text})
