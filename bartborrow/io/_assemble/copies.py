"""Finding patients who are there twice by all their values."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import bdtrc

from bartborrow.io._assemble.ids import Ids
from bartborrow.io._assemble.stack import Stack
from bartborrow.io._formats.column import pandas_factorize

_MOST_DECIMALS = 6
_MOST_CODES = 10
_LARGEST_CODE = np.iinfo(np.intp).max
_MOST_SOURCES_IN_PAIRS = 12


def _are_rounded(values: NDArray[np.float64], decimals: int) -> bool:
    rounded = values.round(decimals)
    return (values == rounded).all() or not (abs(values - rounded) > 2e-7 * abs(rounded)).any()


def _decimals(values: NDArray[np.float64]) -> int:
    """The decimals that the numbers were saved with, allowing for single precision."""
    for decimals in range(_MOST_DECIMALS):
        # The first few numbers mostly settle it.
        if all(_are_rounded(part, decimals) for part in (values[:100], values)):
            return decimals
    return _MOST_DECIMALS


class _ComparedColumn:
    """A covariate or an outcome as numbers, which is coded once for each precision."""

    def __init__(self, values: Any) -> None:
        values = values.codes if isinstance(values, pd.Categorical) else values
        self.values = numbers = np.asarray(values, np.float64)
        self.coded = cache(lambda decimals: pandas_factorize(numbers.round(decimals) + 0.0))

    def precision(self, sources: Sequence[NDArray[np.intp]]) -> int | None:
        """The decimals that all the sources have, or None if they have no values."""
        parts = [self.values[rows] for rows in sources]
        largest = np.fmax.reduce([np.fmax.reduce(np.abs(part)) for part in parts])
        if np.isnan(largest):
            return None
        # Single precision keeps six digits, and small numbers need more decimals.
        most = 5 - int(np.floor(np.log10(largest or 1.0)))
        decimals = min(map(_decimals, parts))
        return min(most if decimals == _MOST_DECIMALS else decimals, max(most, 0), 100)


def _patterns(
    columns: Sequence[_ComparedColumn], *sources: NDArray[np.intp]
) -> tuple[NDArray[np.intp], float]:
    """Code the rows of some sources, one after another, alike where all their values are equal.

    Numbers are compared to the precision that all the sources have. The second result is a rough,
    low count of the different rows that such data could well hold.
    """
    rows = np.concatenate(sources)
    codes, n_codes, n_likely = np.zeros(len(rows), np.intp), 1, 1.0
    for column in columns:
        if (decimals := column.precision(sources)) is None:
            continue
        rounded, levels = column.coded(decimals)
        rounded = rounded[rows]
        if n_codes * len(levels) > _LARGEST_CODE:
            codes, n_codes = pd.factorize(codes)[0], len(codes)
        codes, n_codes = codes * len(levels) + rounded, n_codes * len(levels)
        found = levels[np.flatnonzero(np.bincount(rounded))]
        if len(found) > _MOST_CODES:
            low, high = np.nanquantile(found, [0.25, 0.75])
            n_likely *= float(high - low) * 10.0**decimals
        else:
            n_likely *= max(len(found) / 2, 1.0)
    return codes, n_likely


def _twin_share(patterns: NDArray[np.intp]) -> float:
    """The share of rows that equal another: about the chance that a new patient equals one."""
    return float(pd.Index(patterns).duplicated(keep=False).mean())


def _check_pair(stack: Stack, columns: Sequence[_ComparedColumn], first: int, second: int) -> None:
    rows, their_rows = (np.flatnonzero(stack.source == source) for source in (first, second))
    patterns, n_likely = _patterns(columns, rows, their_rows)
    ours, theirs = np.split(patterns, [len(rows)])
    is_copy = pd.Index(theirs).isin(ours)
    if not is_copy.any():
        return
    controls = ours[stack.arm[rows] == 0]
    small, large = sorted((ours, theirs), key=len)
    n_shared, n_theirs = len(np.unique(theirs[is_copy])), len(np.unique(theirs))
    by_chance = min(_twin_share(large) + 2 / len(large), 1.0)
    p_value = bdtrc(n_shared - 1, len(np.unique(small)), by_chance)
    if _twin_share(ours) == _twin_share(theirs) == 0:
        expected = len(ours) * len(theirs) / n_likely
        p_value = min(p_value, max(min(expected, 1.0), 1e-3) ** n_shared)
    is_whole = any(np.array_equal(np.sort(theirs), np.sort(part)) for part in (ours, controls))
    is_most = n_shared >= 0.9 * min(n_theirs, len(np.unique(controls)) or n_theirs)

    row = int(is_copy.argmax())
    label = "the trial" if first == 0 else f"source {stack.sources[first]!r}"
    problem = (
        f"{is_copy.sum()} of the {len(theirs)} rows of source {stack.sources[second]!r} equal "
        f"rows of {label} in the outcome and every covariate, as {stack.place(their_rows[row])} "
        f"does {stack.place(rows[np.argmax(ours == theirs[row])])}."
    )
    if (is_whole and n_theirs >= 8) or (is_most and p_value < 1e-6):
        raise ValueError(
            f"{problem} These are the same patients, who would count twice. Leave that source "
            "out, or remove the copies."
        )
    if is_whole or p_value < 2e-3:
        stack.notes.warn(f"{problem} If they are the same patients, they count twice.")


def check_copies(stack: Stack, ids: Ids, covariates: list[Any], y: NDArray[Any]) -> None:
    """Refuse a source that copies another, and warn where chance hardly explains equal rows."""
    outcome = [y[part] for part in y.dtype.names] if y.dtype.names else [y]
    covariates = list(map(_ComparedColumn, covariates))
    columns = covariates + [_ComparedColumn(part) for part in outcome]
    sources = stack.sources_in_use()
    for first, second in combinations(sources, 2):
        if first == 0 or len(sources) <= _MOST_SOURCES_IN_PAIRS:
            _check_pair(stack, columns, first, second)
    patterns, n_likely = _patterns(columns, np.arange(len(stack)))
    ids.check_across_sources(patterns)
    for label, is_own in stack.by_source():
        rows = np.flatnonzero(is_own)
        counts = np.unique(patterns[rows], return_counts=True)[1]
        n_repeated, n_patterns = np.count_nonzero(counts > 1), len(counts)
        what = "the outcome and every covariate"
        if n_repeated <= max(2, 0.3 * n_patterns) or n_likely <= 100 * len(rows):
            # A patient's visits differ in the outcome, and then hardly any row is alone.
            alike, n_possible = _patterns(covariates, rows)
            if n_possible <= 100 * len(rows) or _twin_share(alike) < 0.9:
                continue
            n_patterns, what = len(np.unique(alike)), "every covariate"
        stack.notes.warn(
            f"{len(rows) - n_patterns} of the {len(rows)} rows of source {label!r} repeat another "
            f"of its rows in {what}. Each row is analysed as a different patient."
        )
