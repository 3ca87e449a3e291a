"""Whether a column is coded and scaled in each external source as it is in the trial."""

from collections.abc import Collection, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bartborrow._core.arrays import Floats
from bartborrow._core.messages import option, refusal
from bartborrow.io._assemble.stack import Stack
from bartborrow.io._formats.labels import ColumnLabels
from bartborrow.io._formats.spelling import name_key

_FEWEST_VALUES = 5
# Days against months is 30. Populations as unlike as a job programme's and a survey's reach 5.
_SURELY_RESCALED = 20
_PERHAPS_RESCALED = 3
_MOST_CODES = 10
_MISSING_CODES = (-9999, -999, -99, -9, -1, 9, 99, 999, 9999)


def _codes(values: Floats) -> str:
    return "/".join(f"{value:g}" for value in values)


def _mean_and_sd(values: Floats) -> str:
    mean, sd = (f"{float(f'{number:.3g}'):,g}" for number in (values.mean(), values.std()))
    return f"mean {mean} (SD {sd})"


def _size(values: Floats) -> float:
    return float(np.median(np.abs(values[values != 0])))


def _scale_factor(ours: Floats, theirs: Floats) -> float:
    """The factor by which size and spread both differ, as they do after a change of unit.

    It is 1 if the spreads are too much alike to suggest one.
    """
    spreads = float(ours.std()), float(theirs.std())
    if not (min(spreads) > 0 and max(spreads) / min(spreads) > _PERHAPS_RESCALED - 1):
        return 1.0
    ratios = _size(ours) / _size(theirs), spreads[0] / spreads[1]
    return max(min(ratios), 1 / max(ratios), 1.0)


def _is_shift(a: Floats, b: Floats) -> bool:
    return bool(len(a) == len(b) and np.ptp(a - b) == 0 and a[0] != b[0])


def _are_other_codes(a: Floats, b: Floats) -> bool:
    """Whether two short lists of whole numbers differ as codes do: by a shift, or altogether."""
    if max(len(a), len(b)) > _MOST_CODES or (np.append(a, b) % 1).any():
        return False
    return _is_shift(a, b) or (min(len(a), len(b)) <= 2 and not ({*a} <= {*b} or {*b} <= {*a}))


class Coding:
    """Refuses what is surely coded differently, unless the user vouches for it, and warns."""

    def __init__(self, stack: Stack, comparable: Collection[str]) -> None:
        self.stack = stack
        self.comparable = set(map(name_key, comparable))

    def _refuse(self, name: str, problem: str, how: str) -> None:
        if name_key(name) not in self.comparable:
            raise refusal(
                f"{problem}. Recode it alike in every source or, if it is right as it is, name it "
                f"in {option('comparable')}. {how}"
            )
        self.stack.notes.warn(f"{problem}. It is used as it is, as asked.")

    def _pairs(
        self, name: str, values: NDArray[Any], is_known: NDArray[np.bool_]
    ) -> Iterator[tuple[str, NDArray[Any], NDArray[Any]]]:
        """Each external source's label, the trial's values and that source's."""
        ours = values[is_known & (self.stack.source == 0)]
        for label, rows in self.stack.by_source():
            if not len(theirs := values[is_known & rows]):
                self.stack.notes.warn(f"Column {name!r} has no values in source {label!r}.")
            elif label != self.stack.sources[0] and len(ours):
                yield label, ours, theirs

    def check_numbers(self, name: str, values: Floats) -> None:
        """Compare the codes or the unit of a numeric column, which may hold NaN."""
        self._warn_of_missing_codes(name, values)
        for label, ours, theirs in self._pairs(name, values, ~np.isnan(values)):
            a, b = np.unique(ours), np.unique(theirs)
            coded = (
                f"Column {name!r} is coded {_codes(a[:_MOST_CODES])} in the trial and "
                f"{_codes(b[:_MOST_CODES])} in source {label!r}"
            )
            if np.isin(np.append(a, b), (0, 1)).all():
                self._check_share(name, label, ours, theirs)
            elif {tuple(a[:3]), tuple(b[:3])} in ({(0, 1), (1, 2)}, {(0, 1), (-1, 1)}):
                old, new = ([*map(int, codes[:2])] for codes in (b, a))
                self._refuse(name, coded, self.stack.table_of(label).how_to_recode(name, old, new))
            elif len(ours) >= 2 * len(a) and _are_other_codes(a, b):
                self.stack.notes.warn(f"{coded}. Check that the codes mean the same.")
            if max(len(a), len(b)) > 2 and min(len(ours), len(theirs)) >= _FEWEST_VALUES:
                self._check_scale(name, label, ours, theirs)

    def _check_scale(self, name: str, label: str, ours: Floats, theirs: Floats) -> None:
        factor = _scale_factor(ours, theirs)
        (low, high), (their_low, their_high) = (np.quantile(v, [0.1, 0.9]) for v in (ours, theirs))
        found = (
            f"Column {name!r} has {_mean_and_sd(ours)} in the trial and {_mean_and_sd(theirs)} in "
            f"source {label!r}"
        )
        how = ""
        if factor >= _PERHAPS_RESCALED:
            how = self.stack.table_of(label).how_to_scale(name, _size(ours) / _size(theirs))
        if factor >= _SURELY_RESCALED:
            self._refuse(name, f"{found}: its unit seems to differ, as days do from years", how)
        elif min(len(ours), len(theirs)) >= 2 * _FEWEST_VALUES and (
            factor >= _PERHAPS_RESCALED or high < their_low or their_high < low
        ):
            doubt = f"{found}. Either the unit or the patients differ greatly. {how}"
            self.stack.notes.warn(doubt.rstrip())

    def _check_share(self, name: str, label: str, ours: Floats, theirs: Floats) -> None:
        """Warn of a 0/1 column whose share of ones is near the trial's share of zeros."""
        p, q = ours.mean(), theirs.mean()
        pooled = np.append(ours, theirs).mean()
        error = np.sqrt(pooled * (1 - pooled) * (1 / len(ours) + 1 / len(theirs)))
        if abs(p - q) > max(0.3, 3 * error) and abs(p + q - 1) < max(0.15, 2 * error):
            self.stack.notes.warn(
                f"Column {name!r} splits {p:.0%} to {1 - p:.0%} in the trial and {q:.0%} to "
                f"{1 - q:.0%} in source {label!r}. Either its coding is reversed or the patients "
                "differ greatly."
            )

    def _warn_of_missing_codes(self, name: str, values: Floats) -> None:
        is_code = np.isin(values, _MISSING_CODES)
        for code in np.unique(values[is_code]):
            # The others can be ordinary values, as 9 is where 99 stands for missing.
            rest = values[~np.isnan(values) & (values != code)]
            if len(rest) < _FEWEST_VALUES or np.ptp(rest) == 0:
                continue
            gap = max(code - rest.max(), rest.min() - code)
            if gap > np.ptp(rest) or (code < -1 and rest.min() >= 0):
                self.stack.notes.warn(
                    f"{self.stack.place(int(np.argmax(values == code)))}, column {name!r}: "
                    f"{code:g} is far from the other values, and is read as a number. If it stands "
                    f"for a missing value, list it in {option('missing')}."
                )

    def check_statuses(
        self, labels: ColumnLabels, codes: NDArray[np.intp], events: list[int], no_events: list[int]
    ) -> None:
        """Compare the labels of an event. Those in `no_events` are known to stand for none."""
        name, is_event = labels.name, np.isin(codes, events)
        for label, ours, theirs in self._pairs(name, codes, codes >= 0):
            a, b = (np.unique(side).tolist() for side in (ours, theirs))
            found = (
                f"Column {name!r} holds {labels.listed(a)} in the trial and {labels.listed(b)} in "
                f"source {label!r}"
            )
            keys = [[labels.keys[code] for code in side] for side in (a, b)]
            is_shifted = all(key.isdigit() for side in keys for key in side) and _is_shift(
                *(np.sort(np.array(side, float)) for side in keys)
            )
            # Labels that only one side has, and that count as no event for want of a meaning.
            strays = [{*x} - {*y, *events, *no_events} for x, y in ((a, b), (b, a))]
            may_hide_events = any(
                stray and not {*side} & {*events} and not {*other} <= {*side}
                for stray, side, other in zip(strays, (a, b), (b, a), strict=True)
            )
            if (is_shifted and len(a) > 1) or may_hide_events:
                how = self.stack.table_of(label).how_to_recode(name, [labels.texts[c] for c in b])
                self._refuse(name, f"{found}, so it seems to be coded differently", how)
            elif any(strays) and len({*a, *b}) > 2:
                self.stack.notes.warn(f"{found}. Check that the labels mean the same in both.")
        self.check_numbers(name, is_event.astype(np.float64))
        for label, rows in self.stack.by_source():
            if len(set(is_event[rows])) == 1 < len(set(is_event)):
                self.stack.notes.warn(
                    f"Column {name!r} has a single value in source {label!r}. Check that every "
                    "source codes it alike."
                )

    def check_categories(self, name: str, labels: ColumnLabels) -> None:
        """Compare the categories of a text column."""
        for label, ours, theirs in self._pairs(name, labels.codes, labels.codes >= 0):
            a, b = (set(pd.unique(side).tolist()) for side in (ours, theirs))
            only_ours, only_theirs = sorted(a - b), sorted(b - a)
            if not (only_ours and only_theirs):
                continue
            found = (
                f"Column {name!r} has {labels.listed(only_ours)} only in the trial and "
                f"{labels.listed(only_theirs)} only in source {label!r}"
            )
            if _are_abbreviations(*([labels.keys[c] for c in s] for s in (only_ours, only_theirs))):
                # Both are in alphabetical order, which pairs them.
                old, new = ([labels.texts[c] for c in s] for s in (only_theirs, only_ours))
                how = self.stack.table_of(label).how_to_recode(name, old, new)
                self._refuse(name, f"{found}, which seem to be the same categories", how)
            else:
                self.stack.notes.warn(f"{found}. Check that no category has two names.")


def _are_abbreviations(ours: list[str], theirs: list[str]) -> bool:
    """Whether each of a few words on one side starts a word on the other, as M does Male."""
    if len(ours) != len(theirs) or len(ours) > _MOST_CODES:
        return False
    words = [(a, b) for a, b in product(ours, theirs) if (a + b).isalpha()]
    pairs = [(a, b) for a, b in words if a.startswith(b) or b.startswith(a)]
    return len({a for a, _ in pairs}) == len({b for _, b in pairs}) == len(ours)
