"""Blank cells: those that mean no, and those whose loss would bias the result."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import fisher_exact

from bartborrow._core.messages import Message, kept, option, refusal
from bartborrow.io._assemble.stack import Stack
from bartborrow.io._formats.column import Cells
from bartborrow.io._formats.labels import ColumnLabels
from bartborrow.io._formats.numbers import kind_of
from bartborrow.io._formats.spelling import FLAGS, label_key

_NO_FOR = {"y": "N", "t": "F", "true": "False"}
_FEWEST = 3  # Fewer blanks than this show no pattern.
_NOTABLE = 0.1
_HEAVY = 0.3
_ADVICE = Message(f"If a blank means no, name the column in {option('blank_as_no')}")


def _filled(cells: Cells, is_blank: NDArray[np.bool_]) -> NDArray[Any]:
    """The values with no in some cells, as the column would spell it."""
    value_labels = cells.value_labels
    no: Any = 0
    if cells.is_labelled:
        no = next((c for c, text in value_labels.items() if FLAGS.get(label_key(text)) == "0"), 0)
    elif kind_of(cells) == "text":
        no = next((_NO_FOR[k] for k in map(label_key, cells.distinct[1]) if k in _NO_FOR), "No")
    values = cells.values.astype(object)
    values[is_blank] = no
    return values


class BlankAsNo:
    """Reads the blanks of a column as no. It must be made while every row is in use."""

    def __init__(self, stack: Stack, name: str) -> None:
        self.stack, self.name = stack, name
        self._is_blank, self._is_no = np.zeros((2, len(stack)), np.bool_)
        files = stack.having(name)
        for i, cells in zip(files, stack.columns(name, files), strict=True):
            rows, items = cells.spelled
            # Beside empty cells, NA is a missing value. Without them, it is how R writes one.
            blanks = (None, "") if None in items or "" in items else ("NA", ".", "NULL", "NaN")
            is_blank = np.array([item in blanks for item in items])[rows]
            keys = [label_key(cells.value_labels.get(item, item)) for item in items]
            self._is_blank[stack.file == i] = is_blank
            self._is_no[stack.file == i] = np.array([FLAGS.get(k) == "0" for k in keys])[rows]
            stack.rewrite(cells, _filled(cells, is_blank))
            stack.notes.note(f"{cells.title}: {is_blank.sum()} blanks are read as no.")

    def check(self) -> None:
        """Warn of a source that spells out no, as its blanks may then be unknown."""
        stack = self.stack
        is_blank, is_no = self._is_blank[stack.used], self._is_no[stack.used]
        for label, rows in stack.by_source():
            if is_blank[rows].any() and is_no[rows].any():
                stack.notes.warn(
                    f"Column {self.name!r} says no in some rows of source {label!r}, and its "
                    f"{is_blank[rows].sum()} blanks there are read as no too. Check that they are "
                    "not unknown."
                )


def _only(name: str, text: str, n_blank: int, place: str) -> str:
    return f"Column {name!r} holds only {text} and {n_blank} blanks in {place}"


def check_role(labels: ColumnLabels, groups: Mapping[str, NDArray[np.bool_]]) -> None:
    """Question a treatment or source column that has one label, and many blanks to be dropped.

    `groups` has the name and the rows of each part to check.
    """
    for place, rows in groups.items():
        found, is_blank = labels.present(rows), labels.codes[rows] < 0
        if len(found) == 1 and is_blank.mean() > _NOTABLE:
            text = labels.texts[found[0]]
            problem = _only(labels.name, repr(text), is_blank.sum(), place)
            if FLAGS.get(label_key(text)) == "1" and is_blank.mean() > _HEAVY:
                raise refusal(
                    f"{problem}, and the blank rows would be left out. {kept(_ADVICE)}; otherwise "
                    "remove those rows."
                )
            if FLAGS.get(label_key(text)) != "0":
                labels.notes.warn(f"{problem}, and the blank rows are left out. {kept(_ADVICE)}.")


def check_covariate(stack: Stack, name: str, values: NDArray[np.float64]) -> None:
    """Warn of a source in which a covariate is yes or blank."""
    for label, rows in stack.by_source():
        is_blank = np.isnan(values[rows])
        if is_blank.mean() > _NOTABLE and set(values[rows][~is_blank]) == {1}:
            problem = _only(name, "yes or 1", is_blank.sum(), f"source {label!r}")
            stack.notes.warn(f"{problem}, which are read as missing. {kept(_ADVICE)}.")


def check_status(
    stack: Stack, labels: ColumnLabels, events: list[int], no_events: list[int], censored: bool
) -> None:
    """Refuse a status that is filled in only for the patients who had an event, or had none."""
    name, codes = labels.name, labels.codes
    is_event, is_known = np.isin(codes, events), codes >= 0
    for label, rows in stack.by_source():
        found, n_blank = labels.present(rows), int(np.sum(rows & ~is_known))
        n_no = np.count_nonzero(rows & is_known & (is_event == censored))
        # No events and a few unknowns are ordinary. Under censored, a blank may be an event.
        if not n_blank or not found or (not censored and set(found) <= set(no_events)):
            continue
        if len(found) == 1 or set(found) <= set(events):
            only = _only(name, labels.listed(found), n_blank, f"source {label!r}")
            advice = Message(f"{kept(_ADVICE)}; if it means unknown, remove those rows.")
            if censored and is_event[rows].any():
                advice = Message("Fill in the blanks, or remove the rows whose outcome is unknown.")
            problem = Message(
                f"{only}, so leaving the blank rows out selects patients by their outcome. "
                f"{kept(advice)}"
            )
            # A small source may have one value by chance, in a file that does write the other.
            in_file = labels.present(np.isin(stack.file, stack.file[rows]))
            if n_blank >= _FEWEST or in_file == found:
                raise refusal(problem)
            stack.notes.warn(problem)
        elif events and n_blank > max(n_no, _NOTABLE * rows.sum(), _FEWEST - 1):
            stack.notes.warn(
                f"Column {name!r} is blank in {n_blank} rows of source {label!r}, which are left "
                f"out, and says no in fewer. {kept(_ADVICE)}."
            )


def _compare(
    is_lost: NDArray[np.bool_], groups: Iterable[NDArray[np.bool_]]
) -> tuple[list[str], float, float]:
    """Each group's loss in words, and how far apart two groups' shares are, with a p-value."""
    counts = [(int(np.sum(is_lost & rows)), int(rows.sum())) for rows in groups]
    texts = [f"{lost / n:.0%} ({lost} of {n})" for lost, n in counts]
    if len(counts) < 2:
        return texts, 0.0, 1.0
    gap = float(np.ptp([lost / n for lost, n in counts]))
    return texts, gap, fisher_exact([[lost, n - lost] for lost, n in counts]).pvalue


def check_times(
    stack: Stack, name: str, time: NDArray[np.float64], codes: NDArray[np.intp], events: list[int]
) -> None:
    """Refuse a time that is given for the patients with an event and no others, or the reverse."""
    is_event = np.isin(codes, events)
    for label, rows in stack.by_source():
        groups = [rows & is_event, rows & ~is_event & (codes >= 0)]
        # Where nobody is censored later, a time of 0 stands for a blank.
        is_lost = np.isnan(time) | ((time == 0) & ~is_event & ~np.any(time[groups[1]] > 0))
        n_lost = max(np.sum(is_lost & group) for group in groups)
        if not n_lost or not all(map(np.any, groups)):
            continue
        texts, gap, p_value = _compare(is_lost, groups)
        problem = (
            f"In source {label!r}, column {name!r} gives no follow-up for {texts[0]} of the "
            f"patients with an event and {texts[1]} of the others, so losing those rows selects "
            "patients by their outcome. Give each patient the time of the event, or else of the "
            "last follow-up."
        )
        if gap >= 0.5 and n_lost >= _FEWEST and (gap == 1 or p_value < 0.01):
            raise refusal(problem)
        if gap == 1 or (gap >= _NOTABLE and p_value < 0.05):
            stack.notes.warn(problem)


def describe_losses(stack: Stack, name: str, is_lost: NDArray[np.bool_], keeps_trial: bool) -> None:
    """Give each arm's share of missing outcomes: as a warning if they are unequal or large."""
    for label, rows in stack.by_source():
        if not is_lost[rows].any() or is_lost[rows].all():
            continue
        arms = {stack.arms[k]: rows & (stack.arm == k) for k in np.unique(stack.arm[rows])[::-1]}
        texts, gap, p_value = _compare(is_lost, arms.values())
        shares = " and ".join(f"{t} of arm {arm!r}" for t, arm in zip(texts, arms, strict=True))
        fate = "modelled" if keeps_trial and label == stack.sources[0] else "left out"
        text = f"In source {label!r}, {shares} are {fate}, as the outcome {name!r} is not known."
        is_unequal = gap >= _NOTABLE or (gap >= _NOTABLE / 2 and p_value < 0.05)
        is_heavy = any(is_lost[group].mean() >= _HEAVY for group in arms.values())
        if (is_unequal or is_heavy) and is_lost[rows].sum() >= _FEWEST:
            stack.notes.warn(f"{text} The result is biased if they differ from those who remain.")
        elif len(arms) == 2:
            stack.notes.note(text)
