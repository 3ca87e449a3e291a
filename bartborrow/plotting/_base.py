"""What the displays share: axes, colours, labels and the reading of a covariate."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from bartborrow._core.columns import find_column
from bartborrow._core.tables import Table
from bartborrow.effect import ExternalControlEffect
from bartborrow.effect._kinds import BINARY, CONTINUOUS, SURVIVAL
from bartborrow.effect._layout import Data, Layout

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, "#E69F00", "#56B4E9")
GREY = "#666666"
MARKERS = "o^sDvP"

#: The rows of a summary that are skewed, and so drawn on a log axis.
RATIOS = {"risk_ratio": "Risk ratio", "odds_ratio": "Odds ratio"}


def pyplot(display: type) -> Any:
    """Import matplotlib, which nothing but drawing needs."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            f"{display.__name__} needs matplotlib. Install the plot extra: "
            "pip install 'bartborrow[plot]'."
        ) from error
    return plt


def make_axes(
    display: Any, ax: Any, shape: tuple[int, int], size: Any, **options: Any
) -> list[Any]:
    """Return the caller's axes, or new ones, and record them and the figure on the display."""
    plt, n = pyplot(type(display)), math.prod(shape)
    if ax is None:
        ax = plt.subplots(*shape, figsize=size, layout="constrained", **options)[1]
        for new in np.ravel(ax):
            new.spines[["top", "right"]].set_visible(False)
    axes = np.ravel(ax)
    if len(axes) != n:
        raise ValueError(
            f"{type(display).__name__} draws on {n} axes here, but ax has {len(axes)}."
        )
    display.figure_ = axes[0].figure
    return list(axes)


def plain(label: Any) -> str:
    """Escape text from data, since matplotlib reads it as mathematics between two dollar signs.

    Every title, axis label and tick label that holds such text needs it. `legend` applies it.
    """
    from matplotlib import rcParams

    return str(label).replace("$", r"\$") if rcParams["text.parse_math"] else str(label)


def legend(ax: Any, entries: Iterable[tuple[Any, Any]], **options: Any) -> Any:
    """Draw a legend of (artist, label) pairs, with each label as plain text."""
    handles, labels = zip(*entries, strict=True)
    options = {"fontsize": "small", "title_fontsize": "small", **options}
    # Matplotlib drops a label that starts with an underscore, so the labels go in afterwards.
    box = ax.legend(handles, ["label"] * len(labels), **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(label))
    return box


def plain_log_axis(axis: Any) -> None:
    """Label a log axis 0.5, 1, 2 rather than in powers of ten, if it spans few of them."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high > 1e4 * low:
        return
    steps = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    axis.set_major_locator(steps if high > 6 * low else ticker.MaxNLocator(6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def percent(level: float) -> str:
    """Write a probability as a percentage, without rounding 97.5 to 98."""
    return f"{100 * level:g}%"


def estimate_text(mean: float, lower: float, upper: float, width: float | None = None) -> str:
    """Write an estimate and its interval, to three digits of the interval's (or another) width."""
    width = (upper - lower if width is None else width) or abs(mean) or 1.0
    decimals = max(0, 2 - math.floor(math.log10(width)))
    text = f"{mean:.{decimals}f} ({lower:.{decimals}f}, {upper:.{decimals}f})"
    return text.replace("-", "\N{MINUS SIGN}")


def check_fitted_analysis(model: Any) -> None:
    """Refuse anything but a fitted ExternalControlEffect."""
    if not isinstance(model, ExternalControlEffect):
        raise TypeError(
            f"model must be a fitted ExternalControlEffect; got {type(model).__name__}."
        )
    check_is_fitted(model)


def effect_name(model: ExternalControlEffect) -> str | None:
    """Say what a binary or survival analysis's effect is a difference in; None if continuous."""
    kind = model._kind()
    return None if kind is CONTINUOUS else kind.effect_name(getattr(model, "horizon_", None))


def outcome_name(model: ExternalControlEffect) -> str:
    """Say what a fitted analysis's expected outcome is."""
    if model._kind() is SURVIVAL:
        return f"Restricted mean time up to {model.horizon_:.4g}"
    return "Risk" if model._kind() is BINARY else "Mean outcome"


def read_covariate(layout: Layout, covariates: Data, feature: Any) -> tuple[int, str, NDArray[Any]]:
    """Return the position among the covariates, the name and the values of a numeric covariate.

    `feature` is a name, or a position in the X of ``fit``.
    """
    position = find_column(layout.header(), feature, "feature")
    if position not in layout.covariates:
        raise ValueError(f"feature={feature!r} is the treatment or the source, not a covariate.")
    j = layout.covariates.index(position)
    column = Table(covariates).columns[j]
    if column.looks_categorical():
        raise ValueError(f"feature={feature!r} is categorical, but the axis needs numbers.")
    values = column.numbers().astype(np.float64)
    if np.isnan(values).all():
        raise ValueError(f"feature={feature!r} is missing in every row.")
    return j, f"x{position}" if layout.names is None else layout.names[position], values
